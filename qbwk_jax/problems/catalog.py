"""Named problems, and random ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.errors import unknown_name, whole_number
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.numerics.randomness import typed, uniform
from qbwk_jax.problems.arguments import module_for
from qbwk_jax.problems.problem import Problem, assemble
from qbwk_jax.problems.table import Table


class Entry(NamedTuple):
    description: str
    build: Callable[[], Problem]


def _coins(description: str, reward: list[float], cost: list[list[float]], budget: float) -> Entry:
    return Entry(description, lambda: Problem.bernoulli(reward, cost, [budget] * len(cost)))


def _pricing(stock: float) -> Problem:
    prices, sales = np.array([29.9, 34.9, 39.9, 44.9]), np.array([0.8, 0.6, 0.3, 0.1])
    sold = np.tile([0.0, 1.0], (4, 1))
    names = [f"{price:.2f}" for price in prices]
    chances = np.stack([1 - sales, sales], axis=1)
    return Problem.table(
        chances, prices[:, None] * sold, sold[None], [stock], arms=names, resources=["stock"]
    )


def _poisson(mean: float, size: int) -> np.ndarray:
    """The probabilities of 0 … size - 1."""
    return np.cumprod([math.exp(-mean), *(mean / np.arange(1, size))])


def _network(demand: Callable[[np.ndarray], np.ndarray], sales: tuple[int, int]) -> Problem:
    """Every price lists the same grid of `sales`, or its own list would give away its means.

    Under 1e-8 of any price's demand lies beyond the grid.
    """
    pairs = np.array([[1, 1.5], [1, 2], [2, 3], [4, 4], [4, 6.5]])
    uses, size = np.array([[1, 1], [3, 1], [0, 5]]), math.prod(sales)
    probabilities, values = np.zeros((size, 5)), np.zeros((4, size, 5))
    for arm, prices in enumerate(pairs):
        joint = np.outer(*map(_poisson, demand(prices), sales))
        order = np.argsort(-joint, axis=None, kind="stable")  # Rare outcomes are drawn best last.
        probabilities[:, arm] = joint.ravel()[order]
        values[:, :, arm] = np.vstack([prices, uses]) @ np.stack(np.unravel_index(order, sales))
    table = Table(as_float(probabilities), as_float(values), jnp.full(5, size, jnp.int32))
    return assemble(table, [3, 5, 7], [f"{first:g}/{second:g}" for first, second in pairs], None)


def _routing() -> Problem:
    """A request goes to one of three models, which answers rightly or not and has a fixed price."""
    right = np.array(
        [[0.90, 0.92, 0.93], [0.55, 0.80, 0.84], [0.30, 0.55, 0.85], [0.15, 0.35, 0.75]]
    )
    price = np.outer([0.5, 1.0, 1.5, 2.0], [0.1, 0.4, 1.0])
    return Problem.table(
        np.stack([1 - right, right], axis=-1),
        np.broadcast_to([0.0, 1.0], (*right.shape, 2)),
        np.stack([price, price], axis=-1)[None],
        [0.65],
        arms=["small", "medium", "large"],
        resources=["cents"],
        context_chances=[0.4, 0.3, 0.2, 0.1],
        contexts=["chat", "facts", "code", "proofs"],
    )


def _slate() -> Problem:
    """A product that is shown sells one unit or none, from the stock of one of two suppliers."""
    prices = np.array([12, 10, 9, 8, 6, 11, 9, 7, 5, 4.0])
    sales = np.array([0.3, 0.42, 0.35, 0.5, 0.45, 0.2, 0.38, 0.55, 0.6, 0.4])
    sold, is_first = np.tile([0.0, 1.0], (10, 1)), np.arange(10)[:, None] < 5
    return Problem.table(
        np.stack([1 - sales, sales], axis=1),
        prices[:, None] * sold,
        [sold * is_first, sold * ~is_first],
        [0.6, 0.7],
        arms=[f"product {letter}" for letter in "ABCDEFGHIJ"],
        resources=["first supplier", "second supplier"],
        slots=3,
    )


def _portfolio() -> Problem:
    """The solvers succeed independently, and the better ones more often need a paid machine."""
    return Problem.bernoulli(
        [0.6, 0.55, 0.5, 0.42, 0.35, 0.3, 0.22, 0.15],
        [[0.9, 0.6, 0.7, 0.3, 0.4, 0.15, 0.2, 0.05]],
        [0.9],
        arms=[f"solver {letter}" for letter in "ABCDEFGH"],
        resources=["machines"],
        slots=3,
        combine="max",
    )


_PUBLISHED = "(Ferreira, Simchi-Levi and Wang, 2018)"
CATALOG = {
    "three-arms": _coins(
        "Two optimal arms and a wide gap", [0.9, 0.5, 0.2], [[0.8, 0.2, 0.7]], 0.5
    ),
    "complementary": _coins(
        "Two arms that need each other",
        [0.9, 0.8, 0.3, 0.2],
        [[0.9, 0.2, 0.7, 0.6], [0.2, 0.9, 0.7, 0.6]],
        0.5,
    ),
    "two-resources": _coins(
        "Three optimal arms and a narrow gap",
        [0.9, 0.7, 0.5, 0.35, 0.2],
        [[0.9, 0.3, 0.5, 0.45, 0.1], [0.3, 0.8, 0.55, 0.45, 0.1]],
        0.45,
    ),
    "close-rewards": _coins(
        "Rewards 0.01 apart; only time binds", [(50 - i) / 100 for i in range(8)], [[0.2] * 8], 0.8
    ),
    "rare-rewards": _coins(
        "Rewards of 5% and less", [(50 - 5 * i) / 1000 for i in range(6)], [[0.6] * 6], 0.5
    ),
    "close-margins": _coins(
        "Close rewards for their cost, on a budget that binds",
        [0.3, 0.6, 0.34, 0.435, 0.53, 0.375],
        [[0.2, 0.8, 0.3, 0.5, 0.7, 0.4]],
        0.5,
    ),
    "pricing": Entry(f"Four prices, scarce stock {_PUBLISHED}", lambda: _pricing(0.25)),
    "pricing-ample": Entry("The same, with twice the stock", lambda: _pricing(0.5)),
    "network-linear": Entry(
        f"Two products share three resources {_PUBLISHED}",
        lambda: _network(lambda p: np.maximum([8, 9] - p * [1.5, 3], 0), (28, 23)),
    ),
    "network-exponential": Entry(
        "The same, with exponential demand",
        lambda: _network(lambda p: np.exp(-p * [0.5, 1]) * [5, 9], (19, 16)),
    ),
    "network-logit": Entry(
        "The same, with logit demand",
        lambda: _network(lambda p: 10 * np.exp(-p) / (1 + np.exp(-p).sum()), (18, 14)),
    ),
    "slate": Entry("Three of ten products in a round; their revenues add", _slate),
    "portfolio": Entry("Up to three of eight solvers; one success is enough", _portfolio),
    "routing": Entry("Four kinds of request, as contexts, and three models", _routing),
}


def from_catalog(name: str) -> Problem:
    if name not in CATALOG:
        raise unknown_name("catalog problem", name, CATALOG)
    return CATALOG[name].build()


def random_problem(
    key: PRNGKeyArray, arms: int, resources: int, budget_per_round: ArrayLike = 0.45
) -> Problem:
    """Bernoulli arms whose means are uniform on [0.05, 0.95].

    Args:
        key: decides the means.
        arms: how many.
        resources: how many, without time.
        budget_per_round: one for all resources, or one for each.

    Returns:
        The problem.
    """
    arms = whole_number("arms", arms, 1, limits.ARMS)
    resources = whole_number("resources", resources, 0, limits.RESOURCES)
    drawn = jax.jit(uniform, static_argnums=1)(typed(key), (1 + resources, arms))
    means = 0.05 + 0.9 * module_for(drawn).asarray(drawn)
    return Problem.bernoulli(means[0], means[1:], jnp.broadcast_to(budget_per_round, (resources,)))

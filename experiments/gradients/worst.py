"""A search by gradients for the problems on which our policies and the paper's do worst."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import qbwk_jax as qb
from experiments.measures import Measure, regret
from experiments.report import Report
from qbwk_jax.problems.theorems import TheoremBounds

ARMS, BUDGET, BATCH, STEPS, STARTS = 3, 0.4, 0.1, 30, 3
_LEAST_REGRET = 5.0  # Added to each side, or the search would end where both are next to 0.
Bound = Callable[[TheoremBounds], jax.Array]
BOUNDS: dict[str, tuple[int, Bound]] = {
    "q-primal-dual": (10**4, lambda terms: terms.primal_dual_quantum + terms.primal_dual_startup),
    "q-two-phase": (10**6, lambda terms: terms.phase_one_quantum + terms.phase_two),
}


def problem_at(log_odds: jax.Array) -> qb.Problem:
    means = jax.nn.sigmoid(log_odds)
    return qb.Problem.bernoulli(means[0], means[1:], [BUDGET])


@eqx.filter_jit
@jax.grad
def slope(log_odds: jax.Array, policy: qb.Policy, horizon: int, key: jax.Array) -> jax.Array:
    """Of the logarithm of the regret."""
    mean = qb.expected_regret(problem_at(log_odds), policy, horizon, key, 128, method="smoothing")
    return jnp.log(jnp.maximum(mean, 0.0) + _LEAST_REGRET)


def climb(uphill: Callable[[jax.Array, jax.Array], jax.Array], key: jax.Array) -> list[qb.Problem]:
    """A random start, and where the search ends."""
    first, *keys = jax.random.split(key, 1 + STEPS)
    point = start = jax.random.normal(first, (2, ARMS))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, STEPS, alpha=0.1), b1=0.7, b2=0.9)
    state = optimiser.init(point)
    for own in keys:
        update, state = optimiser.update(-jnp.nan_to_num(uphill(point, own)), state)
        point = jnp.clip(point + update, -5, 5)
    return [problem_at(start), problem_at(point)]


def rows(
    label: str, horizon: int, uphill: Callable, ratio: Callable[[qb.Problem], Measure]
) -> list:
    """The worst end of all starts. Each ratio is measured anew, on other seeds."""
    searches = [climb(uphill, key) for key in jax.random.split(jax.random.key(0), STARTS)]
    ratios = [[ratio(problem) for problem in search] for search in searches]
    for search, own in zip(searches, ratios, strict=True):
        print(label, *own, np.round(search[1].outcomes.means(), 3).tolist(), flush=True)
    worst = max(range(STARTS), key=lambda index: ratios[index][1])
    means = (", ".join(f"{x:.3f}" for x in row) for row in searches[worst][1].outcomes.means())
    typical = f"{np.median([own[0].value for own in ratios]):.2g}"
    return [label, f"{horizon:,}", typical, ratios[worst][1], *means]


def against_thompson(horizon: int) -> list:
    pair = [qb.policy(name, batch=BATCH) for name in ("q-shots", "thompson")]

    def uphill(point: jax.Array, key: jax.Array) -> jax.Array:
        return jnp.subtract(*(slope(point, policy, horizon, key) for policy in pair))

    def ratio(problem: qb.Problem) -> Measure:
        return Measure.over(*(regret(problem, policy, horizon, 1024, seed=1) for policy in pair))

    return rows("`q-shots` over `thompson`", horizon, uphill, ratio)


def against_bound(name: str, horizon: int, terms: Bound) -> list:
    policy = qb.policy(name, batch=BATCH if horizon > 10**4 else None)

    def bound(problem: qb.Problem) -> jax.Array:
        return terms(qb.theorem_bounds(problem, horizon))

    of_bound = jax.jit(jax.grad(lambda point: jnp.log(bound(problem_at(point)))))
    of_regret = functools.partial(slope, policy=policy, horizon=horizon)

    def ratio(problem: qb.Problem) -> Measure:
        return regret(problem, policy, horizon, 512, seed=1).over(Measure(float(bound(problem)), 0))

    return rows(
        f"`{name}` over its bound",
        horizon,
        lambda x, key: of_regret(x, key=key) - of_bound(x),
        ratio,
    )


def run(report: Report) -> None:
    if report.quick:  # It is slow to compile, and the tests move a problem by its gradient.
        return
    found = [against_thompson(10**5), *(against_bound(name, *own) for name, own in BOUNDS.items())]
    header = ["regret of", "T", "at the starts", "at the worst", "its rewards", "its costs"]
    report.table("worst-cases", header, found)

"""Turn any primal and dual guess into a feasible point and certified bounds, by weak duality."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qbwk_jax.lp.solution import Point, Program
from qbwk_jax.numerics.arrays import matvec, ratio, vecmat


class Certificate(NamedTuple):
    point: Point
    lower: Float[Array, ""]
    upper: Float[Array, ""]


def rounding(program: Program) -> float:
    """The relative error allowed for rounding in the coefficients and in sums over them."""
    return (4 + sum(program.cost.shape) ** 0.5) * float(jnp.finfo(program.cost.dtype).eps)


def column_limits(program: Program) -> Float[Array, " columns"]:
    """The most of each variable that any feasible point has."""
    packing = (program.cost >= 0).all(axis=1)[:, None]
    limits = ratio(program.budget[:, None], jnp.where(packing, program.cost, 0.0), jnp.inf)
    return limits.min(axis=0, initial=jnp.inf)


def with_free_prices(program: Program, point: Point) -> Point:
    """An empty budget costs nothing, so its price can cover every column that it shuts out."""
    reward, cost, budget = program
    empty = (budget <= 0) & (cost >= 0).all(axis=1)
    short = jnp.maximum(reward - vecmat(point.prices, cost), 0.0)
    price = ratio(short, vecmat(empty.astype(float), cost)).max(initial=0.0)
    return point._replace(prices=point.prices + jnp.where(empty, 2 * price, 0.0))


def certify(program: Program, guess: Point) -> Certificate:
    """Shrink x until it is feasible, and bound what the prices fail to cover."""
    reward, cost, budget = program
    slack = rounding(program)
    x, prices = jnp.maximum(guess.x, 0), jnp.maximum(guess.prices, 0)
    # Sums of mixed signs cancel, and are only known to within the rounding of their terms.
    used = matvec(cost, x) - 4 * slack * matvec(jnp.maximum(-cost, 0), x)
    x = x * ratio(budget, used, 1.0).min(initial=1.0)
    covered = vecmat(prices, cost) + 4 * slack * vecmat(prices, jnp.maximum(-cost, 0))
    short = covered < reward
    bill = (prices * budget).sum()
    topped_up = bill + jnp.where(short, (reward - covered) * column_limits(program), 0.0).sum()
    factor = jnp.where(short, ratio(reward, covered, jnp.inf), 1.0).max()
    scalable = jnp.isfinite(factor) & (factor * covered >= reward * (1 - slack)).all()
    upper = jnp.minimum(topped_up, jnp.where(scalable, factor * bill, jnp.inf))
    lower = (reward * x).sum() - slack * (jnp.abs(reward) * x).sum()
    # What was forgiven above is charged at its price.
    doubt = 5 * slack * (prices * matvec(jnp.maximum(-cost, 0), jnp.abs(guess.x))).sum()
    return Certificate(Point(x, prices), lower - doubt, upper * (1 + slack) + doubt)

"""Implicit derivatives of an LP's optimum.

On the optimal columns I and the binding rows J, C_JI x = b_J and C_JIᵀ y = r_I. With
G = C_JI⁻¹, that gives dx = G (db - dC x) and dy = Gᵀ (dr - dCᵀ y).
"""

import jax
from jaxtyping import Array, Bool, Float

from qbwk_jax._compiler import lanes
from qbwk_jax.lp.solution import Point, Program
from qbwk_jax.numerics.arrays import matvec, ratio, vecmat


def _newton_steps(program: Program, point: Point, inverse: Float[Array, "columns rows"]) -> Point:
    reward, cost, budget = program
    for _ in range(2):  # Each step makes one more derivative exact.
        point = Point(
            point.x + matvec(inverse, budget - matvec(cost, point.x)),
            point.prices + vecmat(reward - vecmat(point.prices, cost), inverse),
        )
    return point


@jax.custom_jvp
def refined(program: Program, point: Point, inverse: Float[Array, "columns rows"]) -> Point:
    """`point`, after Newton's method on a fixed basis."""
    return lanes(_newton_steps)(program, point, inverse)


# `lanes` is faster under `vmap`, but has no reverse mode.
refined.defjvp(lambda primals, tangents: jax.jvp(_newton_steps, primals, tangents))


def active_sets(
    program: Program, point: Point
) -> tuple[Bool[Array, " columns"], Bool[Array, " rows"]]:
    """The optimal columns and binding rows: of each complementary pair, the larger."""
    reward, cost, budget = program
    value = (reward * point.x).sum()
    loss = 1 - ratio(reward, vecmat(point.prices, cost))
    spare = 1 - ratio(matvec(cost, point.x), budget, 1.0)
    columns = (point.x > 0) & (ratio(reward * point.x, value) > loss)
    return columns, (point.prices > 0) & (ratio(budget * point.prices, value) > spare)


@jax.custom_jvp
def differentiable_value(program: Program, point: Point) -> Float[Array, ""]:
    """rewardᵀx, with the envelope theorem's derivative: a subgradient even at a kink."""
    return (program.reward * point.x).sum()


@differentiable_value.defjvp
def _value_tangent(
    primals: tuple[Program, Point], tangents: tuple[Program, Point]
) -> tuple[Array, Array]:
    (_, point), (change, _) = primals, tangents
    spare = change.budget - matvec(change.cost, point.x)
    return differentiable_value(*primals), (change.reward * point.x).sum() + (
        point.prices * spare
    ).sum()

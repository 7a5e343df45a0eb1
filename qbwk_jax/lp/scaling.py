"""Units in which one tolerance serves every entry of an LP, however many decades they span.

Each budget becomes 1, and each variable's unit is the most of it that fits. The best variable
then earns 1 by itself, so the optimum lies between 1 and the number of rows, and an entry that is
too small to see is also too small to matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qbwk_jax.lp.certificate import column_limits
from qbwk_jax.lp.solution import Point, Program
from qbwk_jax.numerics.arrays import ratio


class Scaling(NamedTuple):
    """The factors on each row, each column and the objective."""

    rows: Float[Array, " rows"]
    columns: Float[Array, " columns"]
    value: Float[Array, ""]

    def apply(self, program: Program) -> Program:
        return Program(
            program.reward * self.columns * self.value,
            program.cost * self.rows[:, None] * self.columns[None],
            program.budget * self.rows,
        )

    def undo(self, point: Point) -> Point:
        return Point(point.x * self.columns, point.prices * self.rows / self.value)


def packing_scaling(program: Program) -> Scaling:
    """For positive budgets and no negative cost, as in every LP that a policy solves."""
    rows = ratio(1.0, program.budget, 1.0)
    columns = ratio(1.0, (program.cost * rows[:, None]).max(axis=0), 1.0)
    return Scaling(rows, columns, ratio(1.0, (program.reward * columns).max(), 1.0))


def general_scaling(program: Program) -> Scaling:
    """The same where it applies. Any other row or column gets a largest entry of 1."""
    reward, size = program.reward, jnp.abs(program.cost)
    limits = column_limits(
        program._replace(cost=jnp.where(program.budget[:, None] > 0, program.cost, 0.0))
    )
    by_size = ratio(1.0, ratio(size, size.max(axis=1, keepdims=True)).max(axis=0), 1.0)
    columns = jnp.where(jnp.isfinite(limits), limits, by_size)
    rows = ratio(1.0, jnp.maximum((size * columns[None]).max(axis=1), program.budget), 1.0)
    return Scaling(rows, columns, ratio(1.0, (reward * columns).max(), 1.0))

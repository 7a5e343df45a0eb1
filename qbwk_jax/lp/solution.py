"""What a solver returns."""

import enum
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from qbwk_jax.base.modules import Module


class Status(enum.IntEnum):
    """How a solve ended. `Solution.message` says it in words, with what to do."""

    OPTIMAL = 0
    ITERATION_LIMIT = 1
    UNBOUNDED = 2
    INVALID = 3
    UNCERTIFIED = 4


_MESSAGES = {
    Status.OPTIMAL: "Solved to the accuracy asked for.",
    Status.ITERATION_LIMIT: "Not converged; the bounds still hold. Raise max_iterations or eps.",
    Status.UNBOUNDED: "The LP is unbounded. Add a row that limits every variable with a reward.",
    Status.INVALID: "The LP has a NaN, an infinity, or a negative entry where none may be.",
    Status.UNCERTIFIED: (
        "Rounding keeps the certified bounds further apart than the tolerance; they still hold. "
        "Set JAX_ENABLE_X64=1, or raise eps."
    ),
}


class Program(NamedTuple):
    """Maximise rewardᵀx subject to cost·x ≤ budget and x ≥ 0."""

    reward: Float[Array, " columns"]
    cost: Float[Array, "rows columns"]
    budget: Float[Array, " rows"]


class Point(NamedTuple):
    x: Float[Array, " columns"]
    prices: Float[Array, " rows"]


class Effort(NamedTuple):
    """How a search ended, and the work that it counted."""

    status: Int[Array, ""]
    iterations: Int[Array, ""]
    queries: Float[Array, ""]
    qram_writes: Float[Array, ""]
    certificate_queries: Float[Array, ""]


class Solution(Module):
    """A feasible point with prices, and certified bounds: lower ≤ optimum ≤ upper.

    `x`, `prices` and `value` are differentiable in the LP's coefficients. With every solver, the
    derivatives are those of the exact optimum, which the simplex method finds when they are asked
    for. Where `degenerate` is true the optimum has a kink, and they are those of one optimal basis.

    Attributes:
        x: the point.
        prices: of each row.
        value: of the point.
        lower: a bound on the optimum.
        upper: the other.
        degenerate: whether the optimal point or its prices are not unique.
        status: a `Status`, as an integer.
        iterations: pivots or steps.
        queries: reads of a matrix entry, classical or through QRAM.
        qram_writes: entries written to QRAM.
        certificate_queries: a game solver's classical checks of its gap.
    """

    x: Float[Array, " columns"]
    prices: Float[Array, " rows"]
    value: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    degenerate: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    queries: Float[Array, ""]
    qram_writes: Float[Array, ""]
    certificate_queries: Float[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the certified bounds are within the solver's tolerance."""
        return self.status == int(Status.OPTIMAL)

    @property
    def message(self) -> str:
        """The status in words, with what to do. Not available under `jit`."""
        return _MESSAGES[Status(int(self.status))]

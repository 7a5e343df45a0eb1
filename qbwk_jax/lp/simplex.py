"""An exact simplex method that cannot cycle."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax._compiler import any_lane, lanes, materialise, short_while
from qbwk_jax.base.modules import overrides
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.certificate import column_limits, with_free_prices
from qbwk_jax.lp.contextual import Allocation, by_grouped_simplex
from qbwk_jax.lp.derivatives import refined
from qbwk_jax.lp.scaling import general_scaling, packing_scaling
from qbwk_jax.lp.solution import Effort, Point, Program, Status
from qbwk_jax.numerics.arrays import first, one_hot, pick


class _Tableau(NamedTuple):
    """basic = level - body · nonbasic. Variables are labelled by column, then slacks by row."""

    body: Float[Array, "rows columns"]
    level: Float[Array, " rows"]
    gain: Float[Array, " columns"]
    basic: Int[Array, " rows"]
    nonbasic: Int[Array, " columns"]
    pivots: Int[Array, ""]
    stalled: Bool[Array, ""]
    unbounded: Bool[Array, ""]


class Simplex(Solver):
    """The primal simplex, exact up to rounding. Costs may have either sign.

    It takes the largest gain while the value rises, and Bland's rule after a pivot that does not
    raise it. A cycle would be made of such pivots alone, and Bland's rule has none.

    See [Bland (1977)](https://doi.org/10.1287/moor.2.2.103).

    Attributes:
        max_iterations: the most pivots; by default 100, and 50 for each row and column.

    Examples:
        >>> solution = qb.lp.Simplex().solve([3, 2], cost=[[1, 1], [2, 1]], budget=[4, 6])
        >>> round(float(solution.value), 3), bool(solution.converged)
        (10.0, True)
    """

    max_iterations: int | None = eqx.field(static=True, default=None)
    takes_negative_costs: ClassVar[bool] = True
    _differentiates: ClassVar[bool] = True

    def search(self, program: Program, start: Point, key: PRNGKeyArray) -> tuple[Point, Effort]:
        scaling = packing_scaling(program)
        tableau, effort = self._pivot_to_optimum(scaling.apply(program), _tolerance(program))
        return scaling.undo(_point(tableau)), effort

    def optimum(self, program: Program) -> Point:
        """The point alone, without a certificate or a derivative. A budget may be 0."""
        return self._optimal_basis(program)[0]

    def allocate(
        self, means: Array, chances: Array, budget: Array, hint: Array | None = None
    ) -> Allocation:
        """Its pivots use the rows' structure, unless a user has changed how it solves."""
        if self.max_iterations is not None or overrides(self, "solve", "find", "search"):
            return super().allocate(means, chances, budget)
        return by_grouped_simplex(means, chances, budget, hint)

    def _optimise(
        self, program: Program, start: Point, key: PRNGKeyArray
    ) -> tuple[Point, Effort, Bool[Array, ""]]:
        point, inverse, effort, degenerate = lanes(Simplex._optimal_basis)(
            self, lax.stop_gradient(program)
        )
        return refined(program, point, inverse), effort, degenerate

    def _optimal_basis(
        self, program: Program
    ) -> tuple[Point, Float[Array, "columns rows"], Effort, Bool[Array, ""]]:
        shut_out = column_limits(program) <= 0
        open_program = program._replace(reward=jnp.where(shut_out, 0.0, program.reward))
        scaling = general_scaling(open_program)
        scaled = scaling.apply(open_program)
        # Negative costs can hide a row's true scale, and then its smallest entry may matter.
        smallest = jnp.where(scaled.cost == 0, 1.0, 100 * jnp.abs(scaled.cost)).min(initial=1.0)
        tolerance = _tolerance(scaled) * jnp.where((program.cost < 0).any(), smallest, 1.0)
        tableau, effort = self._pivot_to_optimum(scaled, tolerance)
        x, prices = _point(tableau)
        point = with_free_prices(program, scaling.undo(Point(x, prices)))
        inverse = _inverse(tableau) * scaling.columns[:, None] * scaling.rows[None]
        near_zero = 4 * _tolerance(program)
        own_budget = jnp.concatenate([jnp.full(x.size, x.max()), scaled.budget])[tableau.basic]
        at_bound = tableau.level <= near_zero * own_budget
        # A gain is measured against the column's own reward: a tiny arm is not a tied one.
        own_reward = jnp.concatenate([jnp.minimum(scaled.reward, 1.0), jnp.ones_like(prices)])
        tied = tableau.gain >= -near_zero * own_reward[tableau.nonbasic]
        degenerate = at_bound.any() | tied.any()
        return point, inverse, effort, degenerate

    def _pivot_to_optimum(self, program: Program, tolerance: ArrayLike) -> tuple[_Tableau, Effort]:
        rows, columns = program.cost.shape
        limit = 100 + 50 * (rows + columns) if self.max_iterations is None else self.max_iterations
        labels = jnp.arange(columns + rows, dtype=jnp.int32)
        no = jnp.array(False)
        start = _Tableau(
            program.cost, program.budget, program.reward, labels[columns:], labels[:columns],
            jnp.int32(0), no, no,
        )  # fmt: skip

        def improvable(tableau: _Tableau) -> Bool[Array, ""]:
            return tableau.gain.max() > tolerance

        def going(tableau: _Tableau) -> Bool[Array, ""]:
            return improvable(tableau) & ~tableau.unbounded & (tableau.pivots < limit)

        end = short_while(
            lambda tableau: any_lane(going(tableau)),
            lambda tableau: _pivot(tableau, tolerance, going(tableau)),
            start,
            usual=2 * min(rows, columns),
        )
        status = jnp.where(improvable(end), jnp.int32(Status.ITERATION_LIMIT), int(Status.OPTIMAL))
        status = jnp.where(end.unbounded, int(Status.UNBOUNDED), status)
        entries = (1 + end.pivots).astype(float) * (rows * columns)
        return end, Effort(status, end.pivots, entries, *jnp.zeros(2))


def _tolerance(program: Program) -> float:
    return 1e-6 if program.cost.dtype == jnp.float32 else 1e-11


def _subtract(minuend: Array, subtrahend: Array) -> Array:
    """A difference, or 0 where only rounding is left of it: degenerate ties must stay ties."""
    difference = minuend - subtrahend
    noise = 16 * jnp.finfo(difference.dtype).eps * jnp.abs(minuend)
    return jnp.where(jnp.abs(difference) > noise, difference, 0.0)


def _pivot(tableau: _Tableau, tolerance: ArrayLike, wanted: Bool[Array, ""]) -> _Tableau:
    """Unless it is `wanted`, it subtracts 0 everywhere, which is cheaper than to undo it."""
    body, level, gain, basic, nonbasic, pivots, stalled, was_unbounded = tableau
    rows, columns = body.shape
    merit = jnp.where(gain > tolerance, jnp.where(stalled, -nonbasic.astype(float), gain), -jnp.inf)
    entering = first(merit == merit.max())
    column = pick(body, entering)

    blocks = column > 4 * tolerance * jnp.abs(column).max()
    steps = jnp.where(blocks, level / jnp.where(blocks, column, 1.0), jnp.inf)
    step = steps.min()
    unbounded = jnp.isinf(step)
    # Among ties, the largest pivot is the most stable, but only the least label cannot cycle.
    merit = jnp.where(steps == step, jnp.where(stalled, -basic.astype(float), column), -jnp.inf)
    leaving = first(merit == merit.max())

    moves = wanted & ~unbounded
    scale, step = jnp.where(moves, 1 / pick(column, leaving), 0.0), jnp.where(moves, step, 0.0)
    leaving, entering = (materialise(jnp.where(moves, at, -1)) for at in (leaving, entering))
    is_row, is_column = one_hot(leaving, rows), one_hot(entering, columns)
    row = jnp.where(is_column, 1.0, pick(body.T, leaving)) * scale
    others = _subtract(jnp.where(is_column[None], 0.0, body), column[:, None] * row[None])
    return _Tableau(
        body=jnp.where(is_row[:, None], row[None], others),
        level=jnp.where(is_row, step, jnp.maximum(_subtract(level, column * step), 0.0)),
        gain=_subtract(jnp.where(is_column, 0.0, gain), pick(gain, entering) * row),
        basic=jnp.where(is_row, pick(nonbasic, entering), basic),
        nonbasic=jnp.where(is_column, pick(basic, leaving), nonbasic),
        pivots=pivots + wanted.astype(jnp.int32),
        stalled=step <= 0,
        unbounded=jnp.where(wanted, unbounded, was_unbounded),
    )


def _positions(
    tableau: _Tableau,
) -> tuple[Bool[Array, "rows columns"], Bool[Array, "rows columns"]]:
    """Which tableau row holds each variable, and which tableau column holds each slack."""
    rows, columns = tableau.body.shape
    labels = jnp.arange(columns + rows, dtype=jnp.int32)
    return tableau.basic[:, None] == labels[None, :columns], labels[
        columns:, None
    ] == tableau.nonbasic[None]


def _point(tableau: _Tableau) -> Point:
    holds_variable, holds_slack = _positions(tableau)
    return Point(
        jnp.where(holds_variable, tableau.level[:, None], 0.0).sum(axis=0),
        jnp.where(holds_slack, -tableau.gain[None], 0.0).sum(axis=1),
    )


def _inverse(tableau: _Tableau) -> Float[Array, "columns rows"]:
    """∂x/∂budget on this basis, which the tableau holds under the slacks."""
    holds_variable, holds_slack = _positions(tableau)
    by_budget = jnp.where(holds_slack[None], tableau.body[:, None], 0.0).sum(axis=2)
    return jnp.where(holds_variable[:, :, None], by_budget[:, None], 0.0).sum(axis=0)

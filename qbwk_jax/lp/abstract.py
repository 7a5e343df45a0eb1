"""The interface of a solver, and what the approximate solvers share."""

import abc
import inspect
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from qbwk_jax._compiler import lanes
from qbwk_jax.base.errors import InputError, require, require_non_negative
from qbwk_jax.base.modules import Module, overrides
from qbwk_jax.lp.certificate import certify, column_limits, rounding, with_free_prices
from qbwk_jax.lp.contextual import Allocation
from qbwk_jax.lp.derivatives import active_sets, differentiable_value
from qbwk_jax.lp.solution import Effort, Point, Program, Solution, Status
from qbwk_jax.numerics.arrays import as_float


class Solver(Module):
    """The base of LP solvers. Each solves one LP, and `vmap` solves a batch.

    A subclass defines `find`, and also `tolerance` if it is not exact. `solve` and the policies
    then make its point feasible, certify it by duality, and differentiate it.
    """

    takes_negative_costs: ClassVar[bool] = False
    _differentiates: ClassVar[bool] = False  # Whether `_optimise` gives its point a derivative.

    def __check_init__(self) -> None:
        if type(self).search is Solver.search and not overrides(self, "find", "solve"):
            raise InputError(
                f"{type(self).__name__} must define find(reward, cost, budget, start, key)."
            )

    def find(
        self,
        reward: Float[Array, " columns"],
        cost: Float[Array, "rows columns"],
        budget: Float[Array, " rows"],
        start: Point,
        key: PRNGKeyArray,
    ) -> tuple[Float[Array, " columns"], Float[Array, " rows"]]:
        """Search for the x ≥ 0 that maximises rewardᵀx subject to cost·x ≤ budget.

        Args:
            reward: one entry for each variable. Some may be 0 or negative.
            cost: one row for each constraint, with no negative entry.
            budget: one entry for each constraint. In a policy's LP all are above 0.
            start: `x` and `prices` of the last LP that a policy solved, or zeros.
            key: for a method that samples.

        Returns:
            A point, which need not be quite feasible, and a price for each row.
        """
        return self.search(Program(reward, cost, budget), start, key)[0]

    @property
    def uses_qram(self) -> bool:
        return False

    def tolerance(self, reward: Float[Array, " columns"]) -> Float[Array, ""]:
        """How far below the optimum a converged value may lie, rounding aside.

        Args:
            reward: that of the LP.

        Returns:
            The additive error, which is 0 for an exact method.
        """
        return jnp.zeros(())

    def allowed_gap(self, program: Program, value: Float[Array, ""]) -> Float[Array, ""]:
        """The most by which the certified bounds of a converged solution may differ."""
        return 16 * rounding(program) * value + self.tolerance(program.reward)

    def search(self, program: Program, start: Point, key: PRNGKeyArray) -> tuple[Point, Effort]:
        """The bare iteration, which a policy runs in every round. A zero `start` is a cold one."""
        raise InputError(f"{type(self).__name__} has no built-in method to fall back on.")

    def _optimise(
        self, program: Program, start: Point, key: PRNGKeyArray
    ) -> tuple[Point, Effort, Bool[Array, ""]]:
        """A point, the effort, and whether the optimum is degenerate."""
        fixed, solver = lax.stop_gradient(program), _without_gradient(self)
        point, effort = _found(solver, fixed, start, key)
        columns, rows = active_sets(fixed, point)
        return point, effort, columns.sum() != rows.sum()

    def solve(
        self,
        reward: ArrayLike,
        cost: ArrayLike,
        budget: ArrayLike,
        *,
        start: Solution | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Solution:
        """Maximise rewardᵀx subject to cost·x ≤ budget and x ≥ 0.

        Args:
            reward: one entry for each variable.
            cost: one row for each constraint.
            budget: one entry for each constraint, from 0 to infinity.
            start: the solution of a nearby LP. The approximate solvers go on from it.
            key: for a solver that samples; by default a fixed one.

        Returns:
            A feasible point with prices, and certified bounds on the optimum.
        """
        program = self._checked(as_float(reward), as_float(cost), as_float(budget))
        point = cold_start(program) if start is None else Point(start.x, start.prices)
        if jax.tree.map(jnp.shape, point) != jax.tree.map(jnp.shape, cold_start(program)):
            raise InputError("start must be the solution of an LP of the same shape.")
        return _solve(self, program, point, jax.random.key(0) if key is None else key)

    def allocate(
        self,
        means: Float[Array, "coordinates arms contexts"],
        chances: Float[Array, " contexts"],
        budget: Float[Array, " resources"],
        hint: Float[Array, " resources"] | None = None,
    ) -> Allocation:
        """The LP with contexts, written out with a row for each. A `hint` guesses the prices."""
        (size, arms, contexts), columns = means.shape, means[0].size
        rounds = jnp.tile(jnp.eye(contexts), (1, arms))
        cost = jnp.concatenate([rounds, means[1:].reshape(size - 1, columns)])
        found = self.solve(means[0].ravel(), cost, jnp.append(chances, budget))
        shares, prices = found.x.reshape(arms, contexts), found.prices[contexts:]
        shares = jnp.concatenate([shares, jnp.maximum(chances - shares.sum(axis=0), 0.0)[None]])
        bills = (prices[:, None, None] * means[1:]).sum(axis=0)
        profits = jnp.pad(means[0] - bills, ((0, 1), (0, 0)))
        gaps = profits.max(axis=0, keepdims=True) - profits
        noise = self.allowed_gap(Program(means[0].ravel(), cost, budget), jnp.abs(means[0]).max())
        gaps = jnp.where(gaps > noise, gaps, 0.0)
        return Allocation(
            shares, prices, gaps, profits.max(axis=0), found.degenerate, found.converged
        )

    def _checked(self, reward: Array, cost: Array, budget: Array) -> Program:
        if cost.size == 0 and budget.size == 0:
            cost, budget = cost.reshape(0, reward.size), budget.reshape(0)
        if not reward.size or (reward.ndim, budget.ndim, cost.shape) != (
            1,
            1,
            budget.shape + reward.shape,
        ):
            raise InputError(
                "cost must have one row for each budget and one column for each reward, but the "
                f"shapes are reward {reward.shape}, cost {cost.shape} and budget {budget.shape}."
            )
        for name, value in (("reward", reward), ("cost", cost)):
            require(name, value, lambda x: abs(x) < float("inf"), "finite")
        require("budget", budget, lambda x: x >= 0, "at least 0")
        if not self.takes_negative_costs:
            require_non_negative("cost", cost)
        return Program(reward, cost, budget)


def searched(
    solver: Solver, program: Program, start: Point, key: PRNGKeyArray
) -> tuple[Point, Effort]:
    """What a policy runs: the bare iteration, or whatever a user's subclass has put around it."""
    if not overrides(solver, "solve"):
        return _found(solver, program, start, key)
    names = inspect.signature(type(solver).solve).parameters
    takes_key = "key" in names or any(p.kind is p.VAR_KEYWORD for p in names.values())
    solution = solver.solve(*program, key=key) if takes_key else solver.solve(*program)
    if not isinstance(solution, Solution):
        raise InputError(
            f"{type(solver).__name__}.solve must return a qb.lp.Solution. To give only a point "
            "and its prices, define `find` in its place."
        )
    effort = Effort._make(getattr(solution, name) for name in Effort._fields)
    return Point(solution.x, solution.prices), effort


def _found(
    solver: Solver, program: Program, start: Point, key: PRNGKeyArray
) -> tuple[Point, Effort]:
    if not overrides(solver, "find"):
        return solver.search(program, start, key)
    guess = checked_guess(solver, program, solver.find(*program, start, key))
    sound = jnp.isfinite(guess.x).all() & jnp.isfinite(guess.prices).all()
    point, lower, upper = certify(program, Point._make(jnp.where(sound, x, 0.0) for x in guess))
    close = sound & (upper - lower <= solver.allowed_gap(program, lower))
    status = jnp.where(close, jnp.int32(Status.OPTIMAL), int(Status.ITERATION_LIMIT))
    return point, Effort(status, jnp.int32(0), *jnp.zeros(3))


def checked_guess(solver: Solver, program: Program, found: Any) -> Point:
    wanted = [program.reward.shape, program.budget.shape]
    if not isinstance(found, tuple) or [jnp.shape(part) for part in found] != wanted:
        raise InputError(
            f"{type(solver).__name__}.find must return (x, prices), with one entry of x for each "
            "column of `cost`, and one price for each of its rows."
        )
    return Point._make(jnp.asarray(part, program.cost.dtype) for part in found)


def _without_gradient(solver: Solver) -> Solver:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, solver)


def cold_start(program: Program) -> Point:
    return Point(jnp.zeros_like(program.reward), jnp.zeros_like(program.budget))


@eqx.filter_jit
def _solve(solver: Solver, program: Program, start: Point, key: PRNGKeyArray) -> Solution:
    rows = program.budget.size
    if rows == 0:  # An empty row keeps every reduction defined.
        program = Program(program.reward, jnp.zeros((1, program.reward.size)), jnp.ones(1))
        start = cold_start(program)
    ample = program.budget == jnp.inf
    program = program._replace(
        cost=jnp.where(ample[:, None], 0.0, program.cost),
        budget=jnp.where(ample, 1.0, program.budget),
    )
    valid = jnp.stack([jnp.isfinite(part).all() for part in program]).all()
    valid &= (program.budget >= 0).all() & (solver.takes_negative_costs | (program.cost >= 0).all())
    program = jax.tree.map(lambda part: jnp.where(valid, part, 0.0), program)
    kind = Solver if overrides(solver, "find", "search") else type(solver)
    point, effort, degenerate = kind._optimise(solver, program, lax.stop_gradient(start), key)
    feasible, lower, upper = lanes(certify)(*lax.stop_gradient((program, point)))
    if kind._differentiates:
        point = jax.tree.map(
            lambda kept, moving: kept + (moving - lax.stop_gradient(moving)), feasible, point
        )
        value = differentiable_value(program, point)
    else:
        point, value = _with_exact_slopes(program, feasible)
    certified = upper - lower <= solver.allowed_gap(lax.stop_gradient(program), lower)
    doubtful = (effort.status == int(Status.OPTIMAL)) & ~certified
    status = jnp.where(doubtful, int(Status.UNCERTIFIED), effort.status)
    status = jnp.where(valid, status, int(Status.INVALID))
    return Solution(
        x=point.x,
        prices=jnp.where(ample, 0.0, point.prices)[:rows],
        value=value,
        lower=jnp.where(valid, lower, -jnp.inf),
        upper=jnp.where(valid & (status != int(Status.UNBOUNDED)), upper, jnp.inf),
        degenerate=degenerate,
        **effort._replace(status=status)._asdict(),
    )


@jax.custom_jvp
def _with_exact_slopes(program: Program, point: Point) -> tuple[Point, Float[Array, ""]]:
    """`point` and its value, with the derivatives of the optimum that they approximate.

    Near a kink, a value that is within ε of the optimum can have prices that are far from its own.
    """
    return point, (program.reward * point.x).sum()


@_with_exact_slopes.defjvp
def _exact_slopes(primals: tuple[Program, Point], tangents: tuple[Program, Point]) -> Any:
    from qbwk_jax.lp.simplex import Simplex  # It is a solver itself.

    def optimum(program: Program) -> tuple[Point, Float[Array, ""]]:
        found = _solve(Simplex(), program, cold_start(program), jax.random.key(0))
        sound = jnp.where(found.status == int(Status.ITERATION_LIMIT), jnp.nan, 1.0)
        return Point(sound * found.x, sound * found.prices), sound * found.value

    return _with_exact_slopes(*primals), jax.jvp(optimum, primals[:1], tangents[:1])[1]


class ApproximateSolver(Solver):
    """A solver that stops once its certified bounds are within ε_LP of each other."""

    eps: eqx.AbstractVar[Float[Array, ""]]

    def tolerance(self, reward: Float[Array, " columns"]) -> Float[Array, ""]:
        # The paper's accuracy is additive, for rewards of at most 1.
        return self.eps * jnp.maximum(reward.max(), 1.0)

    def allowed_gap(self, program: Program, value: Float[Array, ""]) -> Float[Array, ""]:
        # A reward counts only as far as its variable fits, or a huge one would excuse any error.
        return self.tolerance(program.reward * jnp.minimum(column_limits(program), 1.0))

    @abc.abstractmethod
    def _improve(
        self, program: Program, start: Point, tolerance: Float[Array, ""], key: PRNGKeyArray
    ) -> tuple[Point, Effort]:
        """Search an LP with positive budgets, in which a column is useful or has no reward."""

    def search(self, program: Program, start: Point, key: PRNGKeyArray) -> tuple[Point, Effort]:
        reward, cost, budget = program
        limits = column_limits(program)
        unbounded = ((reward > 0) & jnp.isinf(limits)).any()
        useful = (reward > 0) & (limits > 0) & ~unbounded
        empty = budget <= 0
        reduced = Program(
            jnp.where(useful, reward, 0.0),
            jnp.where(empty[:, None] | ~useful[None], 0.0, cost),
            jnp.where(empty, 1.0, budget),
        )
        (x, prices), effort = self._improve(reduced, start, self.tolerance(reduced.reward), key)
        point = Point(jnp.where(useful, x, 0.0), jnp.where(empty, 0.0, prices))
        point = with_free_prices(program, point)
        return point, effort._replace(
            status=jnp.where(unbounded, int(Status.UNBOUNDED), effort.status)
        )

    def _optimise(
        self, program: Program, start: Point, key: PRNGKeyArray
    ) -> tuple[Point, Effort, Bool[Array, ""]]:
        fixed, solver = lax.stop_gradient((program, self))
        stricter = solver.allowed_gap(fixed, jnp.zeros(())) / solver.tolerance(fixed.reward)
        solver = eqx.tree_at(lambda tree: tree.eps, solver, solver.eps * stricter)
        point, effort = lanes(type(self).search, tile=32)(solver, fixed, start, key)
        columns, rows = active_sets(fixed, point)
        return point, effort, columns.sum() != rows.sum()


def is_open(
    program: Program, lower: Float[Array, ""], upper: Float[Array, ""], tolerance: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether a gap, once `certify` has widened it for rounding, is still too large."""
    slack = rounding(program) * lower
    return upper - lower > jnp.maximum(tolerance - 3 * slack, 2 * slack)

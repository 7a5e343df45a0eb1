"""The paper's LP solver: a binary search on the value, with a zero-sum game for each guess."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.base.errors import require_positive, whole_number
from qbwk_jax.lp import zero_sum
from qbwk_jax.lp.abstract import ApproximateSolver, is_open
from qbwk_jax.lp.certificate import column_limits
from qbwk_jax.lp.solution import Effort, Point, Program, Status
from qbwk_jax.numerics.arrays import Sum, as_float, matvec, ratio, vecmat
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.quantum.gibbs import ClassicalGibbs, GibbsSampler

Scalar = Float[Array, ""]


def game_matrix(program: Program, guess: Scalar) -> Float[Array, "rows+3 columns+2"]:
    """A″ of Appendix C.1, whose value is 0 exactly when OPT ≥ guess (α), for an LP with Σx ≤ 1.

    The paper prints the second row as (-e, 1, 1). It must be the negative of the first.
    """
    reward, cost, budget = program
    mass = jnp.concatenate([jnp.ones(reward.size + 1), -jnp.ones(1)])
    objective = jnp.concatenate([-reward, jnp.zeros(1), guess[None]])
    constraints = jnp.concatenate([cost, jnp.zeros((budget.size, 1)), -budget[:, None]], axis=1)
    return jnp.concatenate([jnp.stack([mass, -mass, objective]), constraints])


class _Bracket(NamedTuple):
    """The best feasible point and the best covering prices so far, with their values."""

    point: Point
    lower: Scalar
    upper: Scalar


class _State(NamedTuple):
    bracket: _Bracket
    match: zero_sum.Match
    guess: Scalar
    width: Scalar  # Of the bracket, when this game began.
    accuracy: Scalar
    iterations: Int[Array, ""]
    spent: Sum
    certificates: Int[Array, ""]


class Game(ApproximateSolver):
    """Lemma 4's solver, or its classical original, according to the Gibbs sampler.

    The theory fixes each game's accuracy at ε / (6R(r + 1)). This solver starts coarser, stops a
    game once its strategies certify a narrower bracket, and halves the accuracy when a game runs
    its full length without doing so. The certificates are classical, and are counted apart.

    The reduction to games is [van Apeldoorn and Gilyén's (2019)](https://arxiv.org/abs/1904.03180).

    Args:
        eps: ε_LP, the additive error for rewards of at most 1.
        sampler: `quantum.ClassicalGibbs()`, the default, `UniformGibbs()`, `HintedGibbs()` or
            `MultiGibbs()`.
        max_iterations: over all games of one solve.
    """

    eps: Scalar
    sampler: GibbsSampler
    max_iterations: int = eqx.field(static=True)

    def __init__(
        self,
        eps: ArrayLike = 0.05,
        *,
        sampler: GibbsSampler | None = None,
        max_iterations: int = 1_000_000,
    ) -> None:
        require_positive("eps", eps)
        self.eps = as_float(eps)
        self.sampler = ClassicalGibbs() if sampler is None else sampler
        self.max_iterations = whole_number("max_iterations", max_iterations, 0, 2**30)

    @property
    def uses_qram(self) -> bool:
        return self.sampler.uses_qram

    def _improve(
        self, program: Program, start: Point, tolerance: Scalar, key: PRNGKeyArray
    ) -> tuple[Point, Effort]:
        unit, x_unit, price_unit, value_unit = _unit_program(program)
        tolerance = tolerance / value_unit
        shape = (unit.budget.size + 3, unit.reward.size + 2)
        fresh = zero_sum.begin(shape, self.sampler)
        finest = tolerance / (6 * (1 / unit.budget.min() + 1))

        def new_game(bracket: _Bracket, accuracy: Scalar, *counts: Any) -> _State:
            width = bracket.upper - bracket.lower
            accuracy = jnp.minimum(jnp.maximum(jnp.minimum(accuracy, width), finest), 1.0)
            return _State(bracket, fresh, bracket.lower + width / 2, width, accuracy, *counts)

        def play(state: _State) -> _State:
            matrix = game_matrix(unit, state.guess)
            before = state.match._replace(spent=state.spent)
            match = zero_sum.advance(
                before, matrix, state.accuracy, self.sampler, derive(key, state.iterations)
            )
            strategies = Point(match.columns.history[:-2], match.rows.history[3:])
            bracket = _tighten(unit, state.bracket, strategies)
            iterations = state.iterations + match.iterations - before.iterations
            counts = iterations, match.spent, state.certificates + 1
            decided = bracket.upper - bracket.lower <= 0.75 * state.width
            exhausted = match.iterations.astype(float) >= zero_sum.steps_needed(
                shape, state.accuracy
            )
            following = new_game(bracket, jnp.where(decided, 1.0, 0.5) * state.accuracy, *counts)
            ongoing = _State(bracket, match, state.guess, state.width, state.accuracy, *counts)
            return jax.tree.map(
                lambda a, b: jnp.where(decided | exhausted, a, b), following, ongoing
            )

        def unfinished(bracket: _Bracket) -> Array:
            return is_open(program, bracket.lower, bracket.upper, tolerance)

        empty = _Bracket(jax.tree.map(jnp.zeros_like, start), jnp.zeros(()), jnp.full((), jnp.inf))
        bracket = _tighten(unit, empty, Point(jnp.zeros_like(start.x), 1 / unit.budget))
        bracket = _tighten(unit, bracket, Point(start.x / x_unit, start.prices / price_unit))
        end = lax.while_loop(
            lambda state: unfinished(state.bracket) & (state.iterations < self.max_iterations),
            play,
            new_game(bracket, jnp.ones(()), jnp.int32(0), Sum.zeros(2), jnp.int32(2)),
        )
        status = jnp.where(
            unfinished(end.bracket), jnp.int32(Status.ITERATION_LIMIT), int(Status.OPTIMAL)
        )
        x, prices = end.bracket.point
        queries, writes = end.spent.value
        checking = end.certificates.astype(float) * (2 * unit.cost.size)
        effort = Effort(status, end.iterations, queries, writes, checking)
        return Point(x * x_unit, prices * price_unit), effort


def _unit_program(program: Program) -> tuple[Program, Scalar, Float[Array, " rows"], Scalar]:
    """The LP with Σx ≤ 1 and entries in [0, 1], and the units of its x, prices and value."""
    reward, cost, budget = program
    useful = reward > 0
    by_row = ratio(budget, jnp.where(useful[None], cost, jnp.inf).min(axis=1), jnp.inf).min()
    mass = jnp.minimum(by_row, jnp.where(useful, column_limits(program), 0.0).sum())
    mass = jnp.where(mass > 0, mass, 1.0)
    row_unit = jnp.maximum(mass * cost.max(axis=1), budget)
    value_unit = jnp.where(useful.any(), mass * reward.max(), 1.0)
    unit = Program(reward * mass / value_unit, cost * mass / row_unit[:, None], budget / row_unit)
    return unit, mass, value_unit / row_unit, value_unit


def _tighten(program: Program, bracket: _Bracket, guess: Point) -> _Bracket:
    """Scale x until a budget binds, and the prices until they just cover every reward."""
    reward, cost, budget = program
    x = jnp.where(reward > 0, guess.x, 0.0)
    x = x * ratio(1.0, (matvec(cost, x) / budget).max())
    factor = jnp.where(reward > 0, ratio(reward, vecmat(guess.prices, cost), jnp.inf), 0.0).max()
    prices = guess.prices * jnp.where(jnp.isfinite(factor), factor, 0.0)
    lower, upper = (
        (reward * x).sum(),
        jnp.where(jnp.isfinite(factor), (prices * budget).sum(), jnp.inf),
    )
    point = Point(
        jnp.where(lower > bracket.lower, x, bracket.point.x),
        jnp.where(upper < bracket.upper, prices, bracket.point.prices),
    )
    return _Bracket(point, jnp.maximum(lower, bracket.lower), jnp.minimum(upper, bracket.upper))

"""Entropic mirror descent with extragradient steps, adaptive step sizes and restarts."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.base.errors import require_positive, whole_number
from qbwk_jax.lp.abstract import ApproximateSolver, is_open
from qbwk_jax.lp.solution import Effort, Point, Program, Status
from qbwk_jax.numerics.arrays import as_float, matvec, ratio, vecmat
from qbwk_jax.numerics.loops import repeat

Scalar = Float[Array, ""]
_BLOCK = 8  # Iterations between two looks at the gap.
_STEP = 0.85  # Extragradient steps diverge above 1 / Lipschitz.
_LONGEST_STEP = 1000.0  # In units of 1 / value; beyond it, rounding moves the weights.
_OVERDUE = 0.36  # Restart anyway when this share of all iterations has passed since the last time.


class _Mix(NamedTuple):
    """Each column's share of the value, and each row's share of the bill."""

    columns: Float[Array, " columns"]
    rows: Float[Array, " rows"]


class _State(NamedTuple):
    current: _Mix
    total: _Mix  # Since the last restart, weighted by the steps.
    best: _Mix
    lower: Scalar
    upper: Scalar
    restart_gap: Scalar
    restarted_at: Int[Array, ""]
    iterations: Int[Array, ""]


class MirrorDescent(ApproximateSolver):
    """Mirror prox, on the game whose value is 1 / OPT.

    With loadⱼᵢ = costⱼᵢ / (budgetⱼ · rewardᵢ), 1 / OPT = min_p max_q qᵀ·load·p over two simplices,
    so every iterate certifies both bounds. The step follows the curvature at the current point,
    and the iteration restarts from its average whenever that has closed enough of the gap.

    The method is [Nemirovski's (2004)](https://doi.org/10.1137/S1052623403425629).

    Args:
        eps: ε_LP, the additive error for rewards of at most 1.
        max_iterations: after which it stops, unconverged.
    """

    eps: Scalar
    max_iterations: int = eqx.field(static=True)

    def __init__(self, eps: ArrayLike = 1e-3, *, max_iterations: int = 20_000) -> None:
        require_positive("eps", eps)
        self.eps = as_float(eps)
        self.max_iterations = whole_number("max_iterations", max_iterations, 0, 2**30)

    def _improve(
        self, program: Program, start: Point, tolerance: Scalar, key: PRNGKeyArray
    ) -> tuple[Point, Effort]:
        reward, cost, budget = program
        useful = reward > 0
        load = ratio(cost, budget[:, None] * reward[None])
        floor = 0.1 * jnp.minimum(self.eps, 1e-2) / sum(cost.shape)

        def bounds(mix: _Mix) -> tuple[Scalar, Scalar]:
            cheapest = jnp.where(useful, vecmat(mix.rows, load), jnp.inf).min()
            return ratio(1.0, matvec(load, mix.columns).max()), ratio(1.0, cheapest, jnp.inf)

        # No weight may die, or a warm start could never revive it.
        solo = ratio(1.0, load.max(axis=0))
        least = _Mix(floor * _normalised(solo), jnp.full(budget.shape, floor))

        def move(origin: _Mix, at: _Mix, step: Scalar) -> _Mix:
            usage, bill = matvec(load, at.columns), vecmat(at.rows, load)
            value = (usage * at.rows).sum()
            columns = origin.columns * jnp.exp(jnp.clip(step * (value - bill), -2, 2))
            rows = origin.rows * jnp.exp(jnp.clip(step * (usage - value), -2, 2))
            return _Mix(
                *(
                    _normalised(jnp.maximum(*pair))
                    for pair in zip((columns, rows), least, strict=True)
                )
            )

        def iterate(_: Array, carry: tuple[_Mix, _Mix]) -> tuple[_Mix, _Mix]:
            mix, total = carry
            step = _step_size(load, mix)
            ahead = move(mix, mix, step)
            return move(mix, ahead, step), jax.tree.map(lambda t, a: t + step * a, total, ahead)

        def block(state: _State) -> _State:
            last, total = repeat(_BLOCK, iterate, (state.current, state.total))
            average = _Mix(*map(_normalised, total))
            (last_lower, last_upper), (mean_lower, mean_upper) = bounds(last), bounds(average)
            state = _keep_best(state, last, last_lower, last_upper)
            state = _keep_best(state, average, mean_lower, mean_upper)
            iterations = state.iterations + _BLOCK
            last_gap, mean_gap = last_upper - last_lower, mean_upper - mean_lower
            gap = jnp.minimum(last_gap, mean_gap)
            overdue = (iterations - state.restarted_at).astype(
                float
            ) >= _OVERDUE * iterations.astype(float)
            restart = (gap <= state.restart_gap / 4) | overdue
            return state._replace(
                current=jax.tree.map(
                    lambda a, b: jnp.where(restart & (mean_gap < last_gap), a, b), average, last
                ),
                total=jax.tree.map(lambda t: jnp.where(restart, 0.0, t), total),
                restart_gap=jnp.where(restart, gap, state.restart_gap),
                restarted_at=jnp.where(restart, iterations, state.restarted_at),
                iterations=iterations,
            )

        warm = _Mix(_normalised(start.x * reward), _normalised(start.prices * budget))
        mix = _Mix(
            _normalised(jnp.maximum(warm.columns, least.columns)),
            _normalised(jnp.maximum(warm.rows, least.rows)),
        )
        lower, upper = bounds(mix)
        nothing = jax.tree.map(jnp.zeros_like, mix)
        end = lax.while_loop(
            lambda s: (
                is_open(program, s.lower, s.upper, tolerance) & (s.iterations < self.max_iterations)
            ),
            block,
            _State(mix, nothing, mix, lower, upper, upper - lower, jnp.int32(0), jnp.int32(0)),
        )
        point = Point(
            ratio(end.best.columns * end.lower, reward), end.best.rows * end.upper / budget
        )
        unfinished = is_open(program, end.lower, end.upper, tolerance)
        status = jnp.where(unfinished, jnp.int32(Status.ITERATION_LIMIT), int(Status.OPTIMAL))
        passes = 2 + end.iterations.astype(float) * (5 + 4 / _BLOCK)
        return point, Effort(status, end.iterations, passes * cost.size, *jnp.zeros(2))


def _normalised(weights: Float[Array, " size"]) -> Float[Array, " size"]:
    return weights * ratio(1.0, weights.sum())


def _step_size(load: Float[Array, "rows columns"], mix: _Mix) -> Scalar:
    """The inverse of the game's Lipschitz constant in the local norm of the entropy."""
    usage, bill = matvec(load, mix.columns), vecmat(mix.rows, load)
    value = (usage * mix.rows).sum()
    centred = load - usage[:, None] - bill[None] + value
    coupling = (matvec(centred**2, mix.columns) * mix.rows).sum()
    drift = (mix.rows * (usage - value) ** 2).sum() + (mix.columns * (bill - value) ** 2).sum()
    return ratio(_STEP, jnp.sqrt(coupling + drift) + value / _LONGEST_STEP)


def _keep_best(state: _State, mix: _Mix, lower: Scalar, upper: Scalar) -> _State:
    best = _Mix(
        jnp.where(lower > state.lower, mix.columns, state.best.columns),
        jnp.where(upper < state.upper, mix.rows, state.best.rows),
    )
    return state._replace(
        best=best, lower=jnp.maximum(lower, state.lower), upper=jnp.minimum(upper, state.upper)
    )

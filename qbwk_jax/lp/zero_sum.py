"""Zero-sum games by sampled multiplicative weights (Grigoriadis and Khachiyan, 1995)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.numerics.arrays import Sum, one_hot, pick
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.quantum.gibbs import Cost, GibbsSampler, Hint

Scalar = Float[Array, ""]


class Player(NamedTuple):
    history: Float[Array, " size"]  # How often each strategy was drawn.
    scores: Float[Array, " size"]  # The step times each strategy's payoff so far.
    hint: Hint


class Match(NamedTuple):
    """A game in progress. The row player maximises and the column player minimises."""

    rows: Player
    columns: Player
    iterations: Int[Array, ""]
    spent: Sum  # Queries and QRAM writes.


def begin(shape: tuple[int, ...], sampler: GibbsSampler) -> Match:
    rows, columns = (Player(jnp.zeros(n), jnp.zeros(n), sampler.init(n)) for n in shape)
    return Match(rows, columns, jnp.int32(0), Sum.zeros(2))


def steps_needed(shape: tuple[int, ...], accuracy: Scalar, failure: float = 0.01) -> Scalar:
    """The iterations after which both strategies are within `accuracy` of optimal."""
    return 16 * jnp.log(shape[0] * shape[1] / failure) / accuracy**2


def advance(
    match: Match,
    matrix: Float[Array, "rows columns"],
    accuracy: Scalar,
    sampler: GibbsSampler,
    key: PRNGKeyArray,
) -> Match:
    """Play 1 / step iterations, at a step of accuracy / 4, and refresh the hints."""
    step = accuracy / 4

    def charge(spent: Sum, first: Cost, second: Cost) -> Sum:
        return spent.add(jnp.stack(first) + jnp.stack(second))

    def iterate(index: Array, match: Match) -> Match:
        rows, columns, iterations, spent = match
        norm = step * iterations.astype(float)
        row, row_cost = sampler.sample(rows.hint, rows.scores, norm, derive(key, index, 0))
        column, column_cost = sampler.sample(
            columns.hint, columns.scores, norm, derive(key, index, 1)
        )
        return Match(
            _after(rows, row, step * pick(matrix, column)),
            _after(columns, column, -step * pick(matrix.T, row)),
            iterations + 1,
            charge(spent, row_cost, column_cost),
        )

    length = jnp.maximum(1 / step, 1).astype(jnp.int32)
    rows, columns, iterations, spent = lax.fori_loop(jnp.int32(0), length, iterate, match)
    norm = step * iterations.astype(float)
    row_hint, row_cost = sampler.refresh(rows.hint, rows.scores, norm, length, derive(key, 0, 2))
    column_hint, column_cost = sampler.refresh(
        columns.hint, columns.scores, norm, length, derive(key, 0, 3)
    )
    spent = charge(spent, row_cost, column_cost)
    return Match(
        rows._replace(hint=row_hint), columns._replace(hint=column_hint), iterations, spent
    )


def _after(player: Player, drawn: Int[Array, ""], payoffs: Float[Array, " size"]) -> Player:
    history = player.history + one_hot(drawn, payoffs.size).astype(float)
    return Player(history, player.scores + payoffs, player.hint)

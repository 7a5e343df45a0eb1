"""The LP over sets of arms, by the simplex method with columns that are found on demand.

A basis has a row for time and one for each resource, however many sets there are. So its solution
mixes that many sets at most, and to draw one of them keeps every arm's share exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax._compiler import any_lane, short_while
from qbwk_jax.lp.contextual import inverted
from qbwk_jax.numerics.arrays import either, first, matvec, one_hot, pick, put, ratio, vecmat

Members = Bool[Array, " arms"]
MeansOf = Callable[[Members], Float[Array, " coordinates"]]
BestAt = Callable[[Float[Array, " resources"]], Members]


class Mixture(NamedTuple):
    members: Bool[Array, "arms rows"]  # The empty set passes.
    levels: Float[Array, " rows"]
    slacks: Int[Array, " rows"]  # 0 for a set, and else the row whose slack stands there.
    prices: Float[Array, " rows"]  # Time's comes first.
    converged: Bool[Array, ""]

    @property
    def weights(self) -> Float[Array, " rows"]:
        """Each set's share of the rounds."""
        return jnp.where(self.slacks == 0, self.levels, 0.0)

    @property
    def shares(self) -> Float[Array, " arms"]:
        return jnp.where(self.members, self.weights[None], 0.0).sum(axis=1)

    @property
    def binding(self) -> Bool[Array, " rows"]:
        rows = jnp.arange(self.slacks.size, dtype=jnp.int32)
        return (rows == 0) | (self.slacks[None] != rows[:, None]).all(axis=1)


class _Basis(NamedTuple):
    """With every budget scaled to 1."""

    members: Bool[Array, "arms rows"]
    levels: Float[Array, " rows"]
    slacks: Int[Array, " rows"]
    rewards: Float[Array, " rows"]
    inverse: Float[Array, "rows rows"]
    steps: Int[Array, ""]
    improving: Bool[Array, ""]


def by_columns(
    best_at: BestAt, means_of: MeansOf, arms: int, budget: Float[Array, " resources"]
) -> Mixture:
    """`best_at(prices)` is the set with the highest reward less priced cost."""
    rows = 1 + budget.size
    labels, scale = jnp.arange(rows, dtype=jnp.int32), 1 / jnp.concatenate([jnp.ones(1), budget])
    if rows == 1:
        only = best_at(budget)
        return Mixture(only[:, None], scale, labels, means_of(only), jnp.array(True))
    tolerance, limit = 8 * jnp.finfo(budget.dtype).eps, 100 + 10 * rows * (rows + arms)

    def going(basis: _Basis) -> Bool[Array, ""]:
        return basis.improving & (basis.steps < limit)

    def pivoted(basis: _Basis) -> _Basis:
        duals = vecmat(basis.rewards, basis.inverse)
        members = best_at(jnp.maximum(duals * scale, 0.0)[1:])
        means = means_of(members)
        reward, column = means[0], jnp.where(labels == 0, 1.0, means) * scale
        # Rounding can give a basic set a gain.
        is_basic = ((basis.members == members[:, None]).all(axis=0) & (basis.slacks == 0)).any()
        gains = ~is_basic & (reward - (duals * column).sum() > tolerance * jnp.abs(duals).sum())
        least = duals[1:].min()
        frees, row = least < -tolerance * jnp.abs(duals).sum(), 1 + first(duals[1:] == least)
        column = jnp.where(frees, one_hot(row, rows).astype(float), column)

        falls = matvec(basis.inverse, column)
        noise = 4 * tolerance * matvec(jnp.abs(basis.inverse), column)
        steps = ratio(basis.levels, jnp.where(falls > noise, falls, 0.0), jnp.inf)
        leaving, step = first(steps == steps.min()), steps.min()
        line = pick(basis.inverse.T, leaving) / pick(falls, leaving)
        improving = going(basis) & (frees | gains) & (step < jnp.inf)
        moved = _Basis(
            put(basis.members, leaving, members & ~frees),
            put(jnp.maximum(basis.levels - step * falls, 0.0), leaving, step),
            put(basis.slacks, leaving, jnp.where(frees, row, 0)),
            put(basis.rewards, leaving, jnp.where(frees, 0.0, reward)),
            put((basis.inverse - falls[:, None] * line[None]).T, leaving, line).T,
            basis.steps + 1,
            improving,
        )
        return either(improving, moved, basis._replace(improving=improving))

    nothing, zeros = jnp.zeros((arms, rows), bool), jnp.zeros(rows)
    start = _Basis(nothing, zeros + 1, labels, zeros, jnp.eye(rows), jnp.int32(0), jnp.array(True))
    end = short_while(lambda basis: any_lane(going(basis)), pivoted, start, usual=3 * rows)
    prices = vecmat(end.rewards, end.inverse) * scale
    return _with_prices(Mixture(*end[:3], prices, end.steps < limit), prices)


def refined(mixture: Mixture, means_of: MeansOf, budget: Float[Array, " resources"]) -> Mixture:
    """The same basis, solved at once: with less rounding, and with its derivatives."""
    scale, is_set = 1 / jnp.concatenate([jnp.ones(1), budget]), mixture.slacks[None] == 0
    means = jax.vmap(means_of, 1, 1)(mixture.members)
    slacks = jnp.arange(scale.size, dtype=jnp.int32)[:, None] == mixture.slacks[None]
    columns = jnp.where(is_set, means.at[0].set(1.0) * scale[:, None], slacks.astype(float))
    inverse = inverted(columns)
    mixture = mixture._replace(levels=jnp.maximum(inverse.sum(axis=1), 0.0))
    return _with_prices(mixture, vecmat(means[0], inverse) * scale)


def _with_prices(mixture: Mixture, prices: Float[Array, " rows"]) -> Mixture:
    return mixture._replace(prices=jnp.where(mixture.binding, jnp.maximum(prices, 0.0), 0.0))

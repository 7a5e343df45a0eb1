"""The LP over sets of arms, by the simplex method with columns that are found on demand.

A basis has a row for time and one for each resource, however many sets there are. So its solution
mixes that many sets at most, and to draw one of them keeps every arm's share exactly.

A soft row may be exceeded, at a price far above any reward. Its costs and budget may have either
sign. That price enters only while the excess is in the basis, so it costs no precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax._compiler import any_lane, short_while
from qbwk_jax.lp.contextual import inverted
from qbwk_jax.numerics.arrays import either, first, matvec, one_hot, pick, put, ratio, vecmat

Members = Bool[Array, " arms"]
MeansOf = Callable[[Members], Float[Array, " coordinates"]]
BestAt = Callable[[Float[Array, " resources"]], Members]
Soft = np.ndarray | None  # By resource.
# Under the first, rewards still break the ties among plans that exceed a row. The second exceeds
# none that can be kept.
LENIENT, STRICT = 2.0**14, 2.0**40


class Mixture(NamedTuple):
    members: Bool[Array, "arms rows"]  # The empty set passes.
    levels: Float[Array, " rows"]
    slacks: Int[Array, " rows"]  # 0 for a set, j for the slack of row j, and -j for its excess.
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
    def excess(self) -> Float[Array, " rows"]:
        rows = jnp.arange(self.slacks.size, dtype=jnp.int32)[:, None]
        return jnp.where((self.slacks[None] == -rows) & (rows > 0), self.levels[None], 0.0).sum(1)

    @property
    def binding(self) -> Bool[Array, " rows"]:
        rows = jnp.arange(self.slacks.size, dtype=jnp.int32)
        return (rows == 0) | (self.slacks[None] != rows[:, None]).all(axis=1)


class _Basis(NamedTuple):
    """With every hard budget scaled to 1."""

    members: Bool[Array, "arms rows"]
    levels: Float[Array, " rows"]
    slacks: Int[Array, " rows"]
    rewards: Float[Array, " rows"]
    inverse: Float[Array, "rows rows"]
    steps: Int[Array, ""]
    improving: Bool[Array, ""]


def by_columns(
    best_at: BestAt,
    means_of: MeansOf,
    arms: int,
    budget: Float[Array, " resources"],
    soft: Soft = None,
    excess_price: float = LENIENT,
) -> Mixture:
    """`best_at(prices)` is the set with the highest reward less priced cost.

    With `soft` rows, their costs and the rewards must be of the order of 1.
    """
    rows, is_soft = 1 + budget.size, np.append(False, False if soft is None else soft)
    labels, scale = jnp.arange(rows, dtype=jnp.int32), _scale(budget, soft)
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
        column = size = jnp.where(frees, one_hot(row, rows).astype(float), column)
        gratis: Any = 0.0
        if is_soft.any():
            most = jnp.where(is_soft, duals, 0.0).max()
            exceeds, dearest = most > 1.001 * excess_price, first(is_soft & (duals == most))
            column = jnp.where(exceeds, -one_hot(dearest, rows).astype(float), column)
            frees, row = frees | exceeds, jnp.where(exceeds, -dearest, row)
            gratis, size = jnp.where(exceeds, -excess_price, 0.0), jnp.abs(column)

        falls = matvec(basis.inverse, column)
        noise = 4 * tolerance * matvec(jnp.abs(basis.inverse), size)
        steps = ratio(basis.levels, jnp.where(falls > noise, falls, 0.0), jnp.inf)
        leaving, step = first(steps == steps.min()), steps.min()
        line = pick(basis.inverse.T, leaving) / pick(falls, leaving)
        improving = going(basis) & (frees | gains) & (step < jnp.inf)
        moved = _Basis(
            put(basis.members, leaving, members & ~frees),
            put(jnp.maximum(basis.levels - step * falls, 0.0), leaving, step),
            put(basis.slacks, leaving, jnp.where(frees, row, 0)),
            put(basis.rewards, leaving, jnp.where(frees, gratis, reward)),
            put((basis.inverse - falls[:, None] * line[None]).T, leaving, line).T,
            basis.steps + 1,
            improving,
        )
        return either(improving, moved, basis._replace(improving=improving))

    nothing, zeros = jnp.zeros((arms, rows), bool), jnp.zeros(rows)
    start = _Basis(nothing, zeros + 1, labels, zeros, jnp.eye(rows), jnp.int32(0), jnp.array(True))
    if is_soft.any():
        levels = jnp.append(1.0, budget) * scale
        start = start._replace(
            levels=jnp.abs(levels),
            slacks=jnp.where(levels < 0, -labels, labels),
            rewards=jnp.where(levels < 0, -excess_price, zeros),
            inverse=jnp.where(levels[None] < 0, -start.inverse, start.inverse),
        )
    end = short_while(lambda basis: any_lane(going(basis)), pivoted, start, usual=3 * rows)
    prices = vecmat(end.rewards, end.inverse) * scale
    return _with_prices(Mixture(*end[:3], prices, end.steps < limit), prices)


def refined(
    mixture: Mixture, means_of: MeansOf, budget: Float[Array, " resources"], soft: Soft = None
) -> Mixture:
    """The same basis, solved at once: with less rounding, and with its derivatives."""
    scale, is_set = _scale(budget, soft), mixture.slacks[None] == 0
    means = jax.vmap(means_of, 1, 1)(mixture.members)
    slacks = jnp.arange(scale.size, dtype=jnp.int32)[:, None] == jnp.abs(mixture.slacks)[None]
    slacks = jnp.where(slacks, jnp.sign(mixture.slacks).astype(float)[None], 0.0)
    inverse = inverted(jnp.where(is_set, means.at[0].set(1.0) * scale[:, None], slacks))
    levels = inverse.sum(axis=1) if soft is None else matvec(inverse, jnp.append(1, budget) * scale)
    rewards = jnp.where(mixture.slacks < 0, -LENIENT, means[0])
    mixture = mixture._replace(levels=jnp.maximum(levels, 0.0))
    return _with_prices(mixture, vecmat(rewards, inverse) * scale)


def one_in_each(
    table: Float[Array, "coordinates contexts arms"], chances: Float[Array, " contexts"]
) -> tuple[BestAt, MeansOf, int]:
    """For `by_columns`, where a column plays at most one arm in each context."""

    def best_at(prices: Float[Array, " resources"]) -> Members:
        profits = table[0] - (prices[:, None, None] * table[1:]).sum(axis=0)
        best = jax.vmap(lambda own: one_hot(first(own == own.max()), own.size))(profits)
        return (best & (profits > 0)).ravel()

    def means_of(members: Members) -> Float[Array, " coordinates"]:
        weights = jnp.where(members.reshape(table.shape[1:]), chances[:, None], 0.0)
        return (table * weights[None]).sum(axis=(1, 2))

    return best_at, means_of, table[0].size


def soft_sizes(
    costs: Float[Array, "resources columns"], soft: np.ndarray
) -> Float[Array, " resources"]:
    """To divide the rows by. A rare event's mean lies far below its range."""
    sizes = jax.lax.stop_gradient(jnp.abs(costs).max(axis=1))
    return jnp.where(soft & (sizes > 1e-20), sizes, 1.0)


def _scale(budget: Float[Array, " resources"], soft: Soft) -> Float[Array, " rows"]:
    sizes = budget if soft is None else jnp.where(soft, jnp.maximum(budget, 1.0), budget)
    return 1 / jnp.concatenate([jnp.ones(1), sizes])


def _with_prices(mixture: Mixture, prices: Float[Array, " rows"]) -> Mixture:
    return mixture._replace(prices=jnp.where(mixture.binding, jnp.maximum(prices, 0.0), 0.0))

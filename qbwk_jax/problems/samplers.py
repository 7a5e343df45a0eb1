"""The outcomes of many pulls of one arm at once.

Coins and short tables are drawn as exact counts. A long table or a log is drawn pull by pull or
row by row, whichever is less work, until its totals are provably close to a Gaussian.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qbwk_jax._compiler import any_lane, materialise
from qbwk_jax.base import limits
from qbwk_jax.numerics import binomial
from qbwk_jax.numerics.arrays import (
    SHORT_AXIS,
    as_float,
    matvec,
    one_hot,
    pick,
    ratio,
    semidefinite_root,
)
from qbwk_jax.numerics.loops import counted_while
from qbwk_jax.numerics.randomness import Span, derive, normal
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.listing import Listing
from qbwk_jax.problems.outcomes import Arm, Means, Outcome, Outcomes, Support
from qbwk_jax.problems.table import Mixed, Tabular
from qbwk_jax.problems.tilted import Tilted

Scalar = Float[Array, ""]
Seen = Bool[Array, " coordinates"]
Keys = Callable[[Array], PRNGKeyArray]  # For each pull, by its place among those at hand.
GAUSSIAN_ERROR = 0.02  # The most by which the distribution function of a total may be off.
_BERRY_ESSEEN = 0.4748  # Shevtsova (2011).
_PULLS_FOR_A_ROW = 20  # A binomial draw costs about as much as this many single ones.
_GROUP = 32  # The pulls of one seed that are drawn together.


class Sums(NamedTuple):
    total: Float[Array, " coordinates"]
    squares: Float[Array, " coordinates"]
    counts: Float[Array, " outcomes"] | None  # Of a short table, in the order of its support.
    score: Any
    # Of the deviations from the arm's true mean, in which nothing cancels.
    products: Float[Array, "coordinates coordinates"] | None

    def plus(self, total: Array, squares: Array, products: Array, score: Any) -> "Sums":
        kept = None if self.products is None else self.products + products
        return Sums(self.total + total, self.squares + squares, self.counts, score, kept)

    def scatter(self, pulls: Scalar, mean: Float[Array, " coordinates"]) -> Array | None:
        """The products about the pulls' own mean, which tell nothing more of the true `mean`."""
        if self.products is None:
            return None
        scatter = self.products - _outer(self.total - pulls * mean) * ratio(1.0, pulls)
        return jnp.where(pulls > 1, scatter, 0.0)


def _outer(vector: Float[Array, " size"]) -> Float[Array, "size size"]:
    return vector[:, None] * vector[None]


class BlockDraws(eqx.Module):
    outcomes: eqx.AbstractVar[Outcomes]
    largest: eqx.AbstractVar[Means]  # What one pull of each arm can give.

    def start(self, score: Any) -> Sums:
        zeros = jnp.zeros(self.largest.shape[0])
        correlated = not self.outcomes.binary and zeros.size <= limits.CORRELATED
        return Sums(zeros, zeros, None, score, _outer(zeros) if correlated else None)

    @abc.abstractmethod
    def add(
        self,
        sums: Sums,
        arm: Arm,
        pulls: Scalar,
        key: PRNGKeyArray,
        seen: Seen,
        span: Span | None = None,
    ) -> Sums:
        """`sums`, with the outcomes of `pulls` more. The score takes those that are `seen`.

        With a `span`, the outcomes follow from which of the arm's pulls these are.
        """

    def _scored(self, sums: Sums, arm: Arm, draw: Outcome, seen: Seen) -> Any:
        return None if sums.score is None else self.outcomes.add_score(sums.score, arm, draw, seen)


def sampler_of(outcomes: Outcomes, with_score: bool) -> BlockDraws:
    if isinstance(outcomes, Bernoulli):
        return _Coins(outcomes, (outcomes.mean > 0).astype(float))
    if isinstance(outcomes, Mixed):
        coins, table = (sampler_of(part, with_score) for part in (outcomes.coins, outcomes.table))
        largest = jnp.where(outcomes.tabulated[None], table.largest, coins.largest)
        return _Either(outcomes, largest, coins, table)
    if isinstance(outcomes, Tilted) and isinstance(outcomes.base, Mixed):
        return _Reweighted.of(outcomes, outcomes.base)
    return _Rows.of(outcomes, with_score)


class _Coins(BlockDraws):
    outcomes: Bernoulli
    largest: Means

    def add(
        self,
        sums: Sums,
        arm: Arm,
        pulls: Scalar,
        key: PRNGKeyArray,
        seen: Seen,
        span: Span | None = None,
    ) -> Sums:
        mean = pick(self.outcomes.mean, arm)
        count = jnp.full_like(mean, pulls)
        if span is None:
            heads = binomial.draw(key, count, mean)
        else:
            heads = binomial.quantile(span.luck(jnp.arange(mean.size)), count, mean)
        score = self._scored(sums, arm, Outcome(ratio(heads, pulls), arm, pulls), seen)
        # Given their heads, two coins' products are taken at their mean.
        within = jnp.eye(mean.size) * (heads * (1 - ratio(heads, pulls)))[None]
        products = within + _outer(heads - pulls * mean) * ratio(1.0, pulls)
        return sums.plus(heads, heads, products, score)


class _Either(BlockDraws):
    outcomes: Mixed
    largest: Means
    coins: BlockDraws
    table: BlockDraws

    def add(
        self,
        sums: Sums,
        arm: Arm,
        pulls: Scalar,
        key: PRNGKeyArray,
        seen: Seen,
        span: Span | None = None,
    ) -> Sums:
        listed = jnp.where(pick(self.outcomes.tabulated, arm), pulls, 0.0)
        first, second = (None, None) if sums.score is None else sums.score
        tossed = self.coins.add(sums._replace(score=first), arm, pulls - listed, key, seen, span)
        both = self.table.add(
            tossed._replace(score=second), arm, listed, derive(key, 0, 4), seen, span
        )
        return both._replace(score=None if sums.score is None else (tossed.score, both.score))


class _Reweighted(BlockDraws):
    """A tilt of coins beside tables. On coins it is a shift of the means, to first order."""

    outcomes: Tilted
    largest: Means
    parts: _Either

    @staticmethod
    def of(outcomes: Tilted, base: Mixed) -> "_Reweighted":
        coins = sampler_of(Bernoulli(jnp.clip(outcomes.means(), 0, 1)), False)
        table = sampler_of(Tilted(base.table, outcomes.tilt), False)
        largest = jnp.where(base.tabulated[None], table.largest, coins.largest)
        return _Reweighted(outcomes, largest, _Either(base, largest, coins, table))

    def add(
        self,
        sums: Sums,
        arm: Arm,
        pulls: Scalar,
        key: PRNGKeyArray,
        seen: Seen,
        span: Span | None = None,
    ) -> Sums:
        new = self.parts.add(sums._replace(score=None), arm, pulls, key, seen, span)
        draw = Outcome(ratio(new.total - sums.total, pulls), arm, pulls)
        return new._replace(score=self._scored(sums, arm, draw, seen))


class _Gaussian(NamedTuple):
    """The moments of one pull, and the number of pulls from which they may stand for its law."""

    mean: Means
    root: Float[Array, "coordinates coordinates arms"]
    variance: Means
    slope: Means  # Of a squared deviation on the deviation.
    residual: Means  # The standard deviation about that line.
    least_pulls: Float[Array, " arms"]

    @staticmethod
    def of(listing: Listing, covariance: Float[Array, "size size arms"]) -> "_Gaussian":
        mean = listing.mean(listing.values)
        centred = listing.values - mean.T[listing.arms]
        variance, third, fourth = (listing.mean(centred**power) for power in (2, 3, 4))
        varies, slope = variance > (1e-12 * mean) ** 2, ratio(third, variance)
        skew = jnp.where(varies, ratio(listing.mean(jnp.abs(centred) ** 3), variance**1.5), 0.0)
        # A reweighted arm keeps its base's correlations.
        correlation = jax.vmap(semidefinite_root, 2, 2)(covariance)
        return _Gaussian(
            mean,
            correlation * jnp.sqrt(variance)[:, None],
            variance,
            slope,
            jnp.sqrt(jnp.maximum(fourth - variance**2 - slope * third, 0.0)),
            (_BERRY_ESSEEN * skew.max(axis=0) / GAUSSIAN_ERROR) ** 2,
        )

    def draw(
        self, arm: Arm, pulls: Scalar, luck: Float[Array, "2 coordinates"]
    ) -> tuple[Array, Array, Array]:
        """The totals of the outcomes, of their squares and of their deviations' products."""
        mean, root, variance, slope, residual, _ = (pick(part, arm) for part in self)
        first, second = luck * jnp.sqrt(pulls)
        excess = matvec(root, first)
        scatter = pulls * variance + slope * excess + residual * second
        # The pulls are many, so their own correlations are taken to be the arm's.
        between = _outer(excess) * ratio(1.0, pulls)
        within = ratio(jnp.maximum(scatter - excess**2 * ratio(1.0, pulls), 0.0), variance)
        products = between + (root[:, None] * root[None]).sum(axis=2) * _outer(jnp.sqrt(within))
        return pulls * mean + excess, scatter + (pulls * mean + 2 * excess) * mean, products


class _Pending(NamedTuple):
    pulls: Scalar
    sums: Sums


class _Rows(BlockDraws):
    outcomes: Outcomes
    largest: Means
    least: Float[Array, " coordinates"]
    listing: Listing
    gaussian: _Gaussian | None
    support: Support | None  # Of a short table, whose outcomes are counted.

    @staticmethod
    def of(outcomes: Outcomes, with_score: bool) -> "_Rows":
        listing = Listing.of(outcomes)
        possible = jnp.where(listing.chances[:, None] > 0, listing.values, 0.0)
        largest = jax.ops.segment_max(possible, listing.arms, listing.starts.size).T
        least = possible.min(axis=0, initial=0.0)
        short = listing.longest <= SHORT_AXIS
        support = outcomes.support() if short else None
        # The score of a table's probabilities needs the count of each row.
        if short or (with_score and isinstance(outcomes, Tabular)):
            return _Rows(outcomes, largest, least, listing, None, support)
        base = outcomes.base if isinstance(outcomes, Tilted) else outcomes
        gaussian = _Gaussian.of(listing, base.covariance())
        return _Rows(outcomes, largest, least, listing, gaussian, None)

    def start(self, score: Any) -> Sums:
        counts = None if self.support is None else jnp.zeros(self.listing.longest)
        return super().start(score)._replace(counts=counts)

    def add(
        self,
        sums: Sums,
        arm: Arm,
        pulls: Scalar,
        key: PRNGKeyArray,
        seen: Seen,
        span: Span | None = None,
    ) -> Sums:
        if self.gaussian is not None:
            many = jnp.where(pulls >= pick(self.gaussian.least_pulls, arm), pulls, 0.0)
            size = self.least.size
            if span is None:
                luck = normal(derive(key, 0, 1), (2, size))
            else:
                luck = jnp.stack([span.luck(jnp.arange(size) + first) for first in (0, size)])
            total, squares, products = self.gaussian.draw(arm, many, luck)
            total = jnp.clip(total, many * self.least, many * pick(self.largest, arm))
            pulls = pulls - many
            score = self._scored(sums, arm, Outcome(ratio(total, many), arm, many), seen)
            sums = sums.plus(total, squares, products, score)
        if self.listing.longest <= SHORT_AXIS:
            return self._row_by_row(sums, arm, pulls, derive(key, 0, 3), seen, span)

        def keys(step: Array) -> PRNGKeyArray:
            if span is None:
                return derive(derive(key, 0, 2), step)
            return derive(span.key, span.start + step.astype(span.start.dtype), -1)

        def alone(sums: Sums) -> Sums:
            most = _PULLS_FOR_A_ROW * as_float(self.listing.most_rows)
            few = jnp.where(pulls <= most, pulls, 0.0)
            sums = self._in_groups(sums, arm, few, keys, seen)
            return self._row_by_row(sums, arm, pulls - few, derive(key, 0, 3), seen)

        # A long draw is a rare branch, or all other seeds of a chunk would wait for it.
        is_long = pulls > _GROUP
        short = jnp.where(is_long, 0.0, pulls)
        sums = self._pull_by_pull(sums, arm, short, keys, seen)
        return lax.cond(is_long, alone, lambda sums: sums, sums)

    def _pull_by_pull(self, sums: Sums, arm: Arm, pulls: Scalar, keys: Keys, seen: Seen) -> Sums:
        def pull(step: Array, sums: Sums) -> Sums:
            draw = self.outcomes.draw(arm, keys(step))
            wanted = (step.astype(float) < pulls).astype(float)
            return self._added(sums, arm, draw._replace(times=wanted), seen)

        return counted_while(lambda step, _: any_lane(step.astype(float) < pulls), pull, sums)

    def _in_groups(self, sums: Sums, arm: Arm, pulls: Scalar, keys: Keys, seen: Seen) -> Sums:
        """`_pull_by_pull` to the bit, with draws that vectorise within one seed."""
        if sums.score is not None:
            return self._pull_by_pull(sums, arm, pulls, keys, seen)

        def group(index: Array, sums: Sums) -> Sums:
            steps = index * _GROUP + jnp.arange(_GROUP, dtype=jnp.int32)
            values = jax.vmap(lambda step: self.outcomes.draw(arm, keys(step)).values)(steps)
            wanted = (steps.astype(float) < pulls)[:, None]
            centred = jnp.where(wanted, values - pick(self.outcomes.means(), arm)[None], 0.0)
            products = (centred[:, :, None] * centred[:, None]).sum(axis=0)
            for value in materialise(jnp.where(wanted, values, 0.0)):
                sums = sums._replace(total=sums.total + value, squares=sums.squares + value * value)
            nothing = jnp.zeros_like(sums.total)
            return sums.plus(nothing, nothing, products, None)

        return counted_while(lambda index, _: (index * _GROUP).astype(float) < pulls, group, sums)

    def _row_by_row(
        self,
        sums: Sums,
        arm: Arm,
        pulls: Scalar,
        key: PRNGKeyArray,
        seen: Seen,
        span: Span | None = None,
    ) -> Sums:
        """A multinomial draw: each row takes a binomial share of the pulls that are left."""
        listing = self.listing

        def count_row(step: Array, pending: _Pending) -> _Pending:
            row = pick(listing.starts, arm) + step
            hazard = pick(listing.hazards, row)
            if span is None:
                times = binomial.draw(derive(key, step), pending.pulls, hazard)
            else:
                times = binomial.quantile(span.luck(step[None])[0], pending.pulls, hazard)
            draw = Outcome(pick(listing.values.T, row), step, times)
            return _Pending(pending.pulls - times, self._added(pending.sums, arm, draw, seen))

        def going(step: Array, pending: _Pending) -> Bool[Array, ""]:
            return any_lane(pending.pulls > 0) & (step < listing.most_rows)

        return counted_while(going, count_row, _Pending(pulls, sums)).sums

    def _added(self, sums: Sums, arm: Arm, draw: Outcome, seen: Seen) -> Sums:
        counts, support = sums.counts, self.support
        if counts is not None and support is not None:
            drawn = one_hot(support.find(arm, draw.values), counts.size)
            counts = counts + jnp.where(drawn, draw.times, 0.0)
        total = jnp.asarray(draw.times * draw.values)
        score = self._scored(sums, arm, draw, seen & (jnp.asarray(draw.times) > 0))
        products = _outer(draw.values - pick(self.outcomes.means(), arm)) * draw.times
        return sums.plus(total, total * draw.values, products, score)._replace(counts=counts)

"""Posteriors for any bounded outcomes: a Bayesian bootstrap of the samples, plus prior points.

The samples' part is drawn from a law with its mean and covariance. The prior points keep their
exact exponential weights, because their tail is what brings an unlucky arm back (Riou and Honda,
2020).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.learners.borrowing import Borrowed
from qbwk_jax.learners.draws import BestOf, Draw, Means, beta, exponential, gamma
from qbwk_jax.learners.messages import Samples, by_coordinate
from qbwk_jax.learners.posteriors import (
    Arm,
    Extent,
    JointPosterior,
    Listed,
    Scalar,
    Scatter,
    TablePosterior,
    Vector,
)
from qbwk_jax.learners.tally import Tally
from qbwk_jax.numerics.arrays import pick, put, ratio, semidefinite_root
from qbwk_jax.numerics.randomness import derive, normal, uniform

Weights = Float[Array, "points #coordinates arms"]
Rows = Int[Array, "2 arms"]  # Of a table: its prior points.
# The means, from the samples' scores, the score of their total weight, and the points' weights.
Mixture = Callable[[Means, Float[Array, "1 arms"], Weights], Means]
_DECADES = 3  # One draw in ten of an untried cost lies so many below the largest.


class Correlations(NamedTuple):
    scatter: Float[Array, "coordinates coordinates arms"]
    root: Float[Array, "coordinates coordinates arms"]  # Of the correlation matrix.

    @staticmethod
    def empty(size: int, arms: int) -> "Correlations | None":
        if size > limits.CORRELATED:
            return None
        scatter = jnp.zeros((size, size, arms))
        return Correlations(scatter, jnp.broadcast_to(jnp.eye(size)[:, :, None], scatter.shape))

    def observe(self, arm: Arm, before: Tally, seen: Samples) -> "Correlations":
        """Chan, Golub and LeVeque's update, from the pulls that measured everything."""
        count, size = before.samples.astype(float), jnp.maximum(seen.size, 1).astype(float)
        surprise = (seen.total / size - before.mean) * jnp.sqrt(size * count / (count + size))
        whole = (seen.size > 0).all()
        surprise = jnp.where(whole, surprise, 0.0)
        scatter = pick(self.scatter, arm) + surprise[:, None] * surprise[None]
        if seen.scatter is not None:
            scatter += jnp.where(whole, seen.scatter, 0.0)
        root = semidefinite_root(scatter)
        return Correlations(put(self.scatter, arm, scatter), put(self.root, arm, root))


class Bootstrap(JointPosterior):
    tally: Tally
    correlations: Correlations | None
    in_blocks: bool = eqx.field(static=True)

    def observe(self, arm: Arm, seen: Samples) -> Self:
        kept = self.correlations and self.correlations.observe(arm, self.tally.of(arm), seen)
        return dataclasses.replace(self, tally=self.tally.observed(arm, seen), correlations=kept)

    def faded(self, factor: Scalar) -> Self:
        kept = self.correlations
        kept = kept and kept._replace(scatter=kept.scatter * factor)
        return dataclasses.replace(super().faded(factor), correlations=kept)

    def _moments(self, borrowed: Borrowed | None) -> tuple[Means, Means, Means]:
        """The number of samples, their mean and their variance."""
        count, mean = self.tally.samples.astype(float), self.tally.mean
        variance = jnp.asarray(self.tally.variance)
        if borrowed is None:
            return count, mean, variance
        count, apart = count + borrowed.size.astype(float), borrowed.mean - mean
        share = borrowed.size.astype(float) / jnp.maximum(count, 1)
        variance += share * (jnp.asarray(borrowed.variance) - variance + (1 - share) * apart**2)
        return count, mean + share * apart, variance

    def _correlated(self, scores: Means) -> Means:
        if self.correlations is None:
            return scores
        return (self.correlations.root * scores[None]).sum(axis=1)

    def _draw(self, key: PRNGKeyArray, points: tuple[int, int], mixed: Mixture) -> Draw:
        """Only blocks move the scores, so rounds take the weights of the points more directly."""
        noise = normal(derive(key, 0), self.tally.samples.shape)
        shape = *points, noise.shape[1]
        mass = normal(derive(key, 2), (1, noise.shape[1]))
        if not self.in_blocks:
            weights = -jnp.log(uniform(derive(key, 1), shape))
            return Draw(noise, lambda noise: mixed(self._correlated(noise), mass, weights))
        return Draw(
            (noise, mass, normal(derive(key, 1), shape)),
            lambda scores: mixed(self._correlated(scores[0]), scores[1], exponential(scores[2])),
            corrections=2,
        )


class LogBootstrap(Bootstrap):
    """For outcomes of which only the range is known. Each coordinate's prior point is its best end.

    A point at the worst end would hold down an arm that has few samples, so that it gets no more.
    Before its first sample, an arm is drawn uniformly between the two ends. Among contexts a cheap
    one would then wait long for its first pull, so its costs are drawn over several decades.
    """

    def draw(self, key: PRNGKeyArray, width: Scalar, borrowed: Borrowed | None = None) -> Draw:
        count, sample_mean, variance = self._moments(borrowed)
        best = by_coordinate(1.0, 0.0, len(count))[:, None]
        mean = jnp.where(count > 0, jnp.clip(sample_mean, 0, 1), 1 - best)
        # A Beta has the skew of samples near either end, and is exact for those of a coin.
        size = ratio(mean * (1 - mean) * (count + 1), variance, 1e30) - 1
        size = jnp.clip(size, 1, 1e30)

        def mixed(noise: Means, mass: Float[Array, "1 arms"], weights: Weights) -> Means:
            sampled = beta(mean * size, (1 - mean) * size, width * noise)
            share = weights[0] / (weights[0] + gamma(jnp.maximum(count, 1), mass))
            if borrowed is None:
                return sampled + share * (best - sampled)
            # `gamma` is near 0 in one draw of 200, and a policy that may pass would wait for that.
            share = jnp.where(count > 1, share, 1 - jnp.exp(-weights[0]))
            drawn = sampled + share * (best - sampled)
            return jnp.where((count == 0) & (best == 0), drawn**_DECADES + borrowed.trial, drawn)

        return self._draw(key, (1, len(count)), mixed)

    def extent(self, arm: Arm) -> Extent:
        return Extent._make(jnp.full(len(self.tally.samples), end) for end in (0.0, 1.0, 0.5))

    def scatter(self, arm: Arm, wanted: Vector) -> Scatter | None:
        if self.correlations is None:
            return None
        return pick(self.correlations.scatter, arm) + jnp.eye(wanted.size) * wanted[None]


class TableBootstrap(Bootstrap, TablePosterior):
    """For a long table. The prior points are two of its outcomes, drawn at random."""

    listed: Listed

    def draw(self, key: PRNGKeyArray, width: Scalar, borrowed: Borrowed | None = None) -> Draw:
        (count, mean, variance), listed = self._moments(borrowed), self.listed.support.counts
        spread = width * jnp.sqrt(variance / (count + 1))
        rows = uniform(derive(key, 3), (2, listed.size)) * listed.astype(float)[None]
        rows = jnp.minimum(rows.astype(jnp.int32), listed[None] - 1)

        def with_points(rows: Rows) -> Draw:
            points = self._outcomes(rows)

            def mixed(noise: Means, mass: Float[Array, "1 arms"], weights: Weights) -> Means:
                mass = jnp.where(count > 0, gamma(jnp.maximum(count[:1], 1), mass), 0.0)
                total = mass * (mean + noise * spread) + (weights * points).sum(axis=0)
                return jnp.clip(total / (mass + weights.sum(axis=0)), 0, 1)

            return self._draw(key, (2, 1), mixed)

        def favoured(best: BestOf) -> tuple[Callable[[Any], Means], BestOf]:
            chosen, draws = self._favouring_the_best(rows, best, derive(key, 4))
            return with_points(chosen).means_at, best._replace(draws=draws)

        return with_points(rows)._replace(favoured=favoured)

    def _favouring_the_best(
        self, rows: Rows, best: BestOf, key: PRNGKeyArray
    ) -> tuple[Rows, Float[Array, " arms"]]:
        """Importance sampling: among many draws some have the jackpot, though few blocks would."""
        support = self.listed.support
        profit = support.values[0] - (best.prices[:, None, None] * support.values[1:]).sum(axis=0)
        top = jnp.where(support.listed, profit, -jnp.inf).argmax(axis=0).astype(jnp.int32)
        size = support.counts.astype(float)
        forced = jnp.minimum(ratio(best.draws - 1, size - 1), 0.5)
        row = jnp.where(uniform(key, top.shape) < forced, top, rows[0])
        draws = best.draws / (1 - forced + jnp.where(row == top, forced * size, 0.0))
        return jnp.stack([row, rows[1]]), jnp.maximum(draws, 1.0)

    def _outcomes(self, rows: Rows) -> Float[Array, "2 coordinates arms"]:
        values, arms = self.listed.support.values, rows.shape[1]
        flat = rows * arms + jnp.arange(arms, dtype=jnp.int32)[None]
        points = jnp.take(values.reshape(values.shape[0], -1), flat, axis=1, mode="clip")
        return points.transpose(1, 0, 2)

    def scatter(self, arm: Arm, wanted: Vector) -> Scatter | None:
        if self.correlations is None:
            return None
        added = self.listed.scatter(arm, self.tally.of(arm).mean, self._added_weight(arm, wanted))
        return pick(self.correlations.scatter, arm) + added

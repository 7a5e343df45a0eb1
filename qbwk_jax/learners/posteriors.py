"""Posteriors over each arm's means, from classical samples."""

import abc
import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.learners.borrowing import Borrowed
from qbwk_jax.learners.draws import Draw, Means, gamma
from qbwk_jax.learners.messages import Samples
from qbwk_jax.learners.tally import Tally, fading
from qbwk_jax.numerics.arrays import one_hot, pick, ratio
from qbwk_jax.numerics.randomness import derive, normal, uniform
from qbwk_jax.problems.outcomes import Support

Scalar = Float[Array, ""]
Arm = Int[Array, ""]
Vector = Float[Array, " coordinates"]
Scatter = Float[Array, "coordinates coordinates"]  # A sum of products of deviations.


class Posterior(eqx.Module):
    tally: eqx.AbstractVar[Tally]

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, width: Scalar, borrowed: Borrowed | None = None) -> Draw:
        """A draw of every mean. A `width` other than 1 scales its spread."""

    @abc.abstractmethod
    def observe(self, arm: Arm, seen: Samples) -> "Posterior": ...

    def faded(self, factor: Scalar) -> Self:
        return dataclasses.replace(self, tally=self.tally.faded(factor))


class Extent(NamedTuple):
    """Where an arm's outcomes may lie."""

    least: Float[Array, "coordinates *arms"]
    most: Float[Array, "coordinates *arms"]
    centre: Float[Array, "coordinates *arms"]


class JointPosterior(Posterior):
    """For outcomes whose reward and costs may depend on each other.

    Shots start from its scatter, to which they add some for the outcomes that no sample has shown.
    """

    @abc.abstractmethod
    def extent(self, arm: Arm) -> Extent: ...

    def added_squares(self, arm: Arm, wanted: Vector) -> Vector:
        """What `scatter` adds on the diagonal: at least what is `wanted`."""
        return wanted

    @abc.abstractmethod
    def scatter(self, arm: Arm, wanted: Vector) -> Scatter | None:
        """That of the arm's samples, and more. It is None where no correlations are kept."""


class Beta(Posterior):
    """Independent coins, each from a uniform prior."""

    tally: Tally

    def draw(self, key: PRNGKeyArray, width: Scalar, borrowed: Borrowed | None = None) -> Draw:
        shapes = self.shapes(borrowed)

        def means_at(scores: list[Means]) -> Means:
            heads, tails = (gamma(n, width * z) for n, z in zip(shapes, scores, strict=True))
            return heads / (heads + tails)

        return Draw([normal(derive(key, side), shapes[0].shape) for side in (0, 1)], means_at)

    def shapes(self, borrowed: Borrowed | None) -> list[Means]:
        successes = jnp.asarray(self.tally.successes)
        heads, tails = (1 + x.astype(float) for x in (successes, self.tally.samples - successes))
        if borrowed is None:
            return [heads, tails]
        size = borrowed.size.astype(float)
        return [heads + size * borrowed.mean, tails + size * (1 - borrowed.mean)]

    def observe(self, arm: Arm, seen: Samples) -> "Beta":
        return Beta(self.tally.observed(arm, seen))


class Listed(NamedTuple):
    """The outcomes that a table lists, and their moments if all were equally likely."""

    support: Support
    extent: Extent
    variance: Means

    @staticmethod
    def of(support: Support) -> "Listed":
        values, listed = support.values, support.listed[None]
        shares = listed.astype(float) / support.counts.astype(float)[None, None]
        centre = (values * shares).sum(axis=1)
        variance = ((values - centre[:, None]) ** 2 * shares).sum(axis=1)
        least, most = jnp.where(listed, values, 1.0), jnp.where(listed, values, 0.0)
        return Listed(support, Extent(least.min(axis=1), most.max(axis=1), centre), variance)

    def scatter(self, arm: Arm, mean: Vector, weights: Float[Array, "*outcomes"]) -> Scatter:
        centred = pick(self.support.values, arm) - mean[:, None]
        weights = jnp.where(pick(self.support.listed, arm), weights, 0.0)
        return (centred[:, None] * centred[None] * weights[None, None]).sum(axis=2)


class TablePosterior(JointPosterior):
    """What it adds to a scatter is that of all listed outcomes, which keeps their linear ties."""

    listed: eqx.AbstractVar[Listed]

    def extent(self, arm: Arm) -> Extent:
        return Extent._make(pick(part, arm) for part in self.listed.extent)

    def added_squares(self, arm: Arm, wanted: Vector) -> Vector:
        squares = self._listed_squares(arm)
        return ratio(wanted, squares).max() * squares

    def _added_weight(self, arm: Arm, wanted: Vector) -> Scalar:
        """Of each outcome."""
        total = ratio(wanted, self._listed_squares(arm)).max()
        return total / pick(self.listed.support.counts, arm).astype(float)

    def _listed_squares(self, arm: Arm) -> Vector:
        least, most, centre = self.extent(arm)
        squares = pick(self.listed.variance, arm) + (centre - self.tally.of(arm).mean) ** 2
        return jnp.where(least < most, squares, 0.0)


class Dirichlet(TablePosterior):
    """The probabilities of an arm's few listed outcomes.

    The prior is one sample each of two different outcomes, drawn at random. One of every outcome
    would weigh the more, the more are listed, and hold each arm near the middle of its range.
    """

    tally: Tally
    listed: Listed
    counts: Int[Array, "outcomes arms"]

    def draw(self, key: PRNGKeyArray, width: Scalar, borrowed: Borrowed | None = None) -> Draw:
        support = self.listed.support
        shapes = self.counts.astype(float) + self._prior(derive(key, 3))

        def means_at(scores: Float[Array, "outcomes arms"]) -> Means:
            weights = gamma(jnp.maximum(shapes, 1), width * scores)
            weights = jnp.where(support.listed & (shapes > 0), weights, 0.0)
            return (support.values * weights[None]).sum(axis=1) / weights.sum(axis=0)[None]

        draw = Draw(normal(key, self.counts.shape), means_at, 2 * (len(self.counts) > 2))
        if borrowed is None:
            return draw
        size, (least, most, _) = borrowed.size.astype(float), self.listed.extent
        spread = width * jnp.sqrt(ratio(jnp.asarray(borrowed.variance), size))
        share = size / (size + self.tally.samples.astype(float) + 2)

        def mixed(own: Means, scores: Means) -> Means:
            return own + share * (jnp.clip(borrowed.mean + spread * scores, least, most) - own)

        return draw.refined(normal(derive(key, 4), size.shape), mixed, jnp.array(False))

    def _prior(self, key: PRNGKeyArray) -> Float[Array, "outcomes arms"] | float:
        size, listed = len(self.counts), self.listed.support.counts
        if size <= 2:
            return 1.0
        choices = jnp.stack([listed, listed - 1]).astype(float)
        first, step = (uniform(key, choices.shape) * choices).astype(jnp.int32)
        rows = jnp.arange(size, dtype=jnp.int32)[:, None]
        points = (first % listed)[None], ((first + 1 + step) % listed)[None]
        return ((rows == points[0]) | (rows == points[1])).astype(float)

    def observe(self, arm: Arm, seen: Samples) -> "Dirichlet":
        (outcomes, arms), drawn = self.counts.shape, seen.counts
        if drawn is None:
            found = self.listed.support.find(arm, seen.total)
            drawn = one_hot(found, outcomes) & (seen.size > 0).all()
        added = jnp.where(one_hot(arm, arms)[None], drawn.astype(self.counts.dtype)[:, None], 0)
        return Dirichlet(self.tally.observed(arm, seen), self.listed, self.counts + added)

    def faded(self, factor: Scalar) -> Self:
        counts = self.counts.astype(float) * fading(self.counts, factor)
        return dataclasses.replace(super().faded(factor), counts=counts)

    def scatter(self, arm: Arm, wanted: Vector) -> Scatter:
        weights = pick(self.counts, arm).astype(float) + self._added_weight(arm, wanted)
        return self.listed.scatter(arm, self.tally.of(arm).mean, weights)

"""Posteriors over each arm's means, from classical samples."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.base.arrays import matvec, one_hot, pick, put, semidefinite_root
from qbwk_jax.base.randomness import derive, normal, uniform
from qbwk_jax.learners.draws import Draw
from qbwk_jax.learners.messages import Samples, Setting
from qbwk_jax.learners.tally import Tally
from qbwk_jax.problems.outcomes import Support

Scalar = Float[Array, ""]
Arm = Int[Array, ""]
Means = Float[Array, "coordinates arms"]
Covariance = Float[Array, "coordinates coordinates"]
_MOST_DIRICHLET_OUTCOMES = 8
_MOST_CORRELATED = 8


class Posterior(eqx.Module):
    tally: eqx.AbstractVar[Tally]

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, width: Scalar) -> Draw:
        """A draw of every mean. A `width` other than 1 scales its spread."""

    @abc.abstractmethod
    def observe(self, arm: Arm, seen: Samples) -> "Posterior": ...

    def moments(self, arm: Arm) -> tuple[Float[Array, " coordinates"], Covariance | None]:
        """The posterior's mean for one arm and, where it keeps correlations, its covariance."""
        heads, tails = self.tally.of(arm).beta_shapes
        return heads / (heads + tails), None

    def _tallied(self, arm: Arm, seen: Samples) -> Tally:
        return self.tally.with_arm(arm, self.tally.of(arm).add(seen))


def prior(setting: Setting) -> Posterior:
    """The posterior that uses all that the setting reveals, before any sample."""
    tally, support = Tally.empty(setting), setting.support
    if setting.binary:
        return Beta(tally)
    if support is not None and support.values.shape[1] <= _MOST_DIRICHLET_OUTCOMES:
        return Dirichlet(tally, support, jnp.zeros(support.values.shape[1:], setting.count_type))
    size = 1 + setting.resources
    if size > _MOST_CORRELATED:
        return Bootstrap(tally, support, None, None)
    scatter = jnp.zeros((size, size, setting.arms))
    return Bootstrap(
        tally, support, scatter, jnp.broadcast_to(jnp.eye(size)[:, :, None], scatter.shape)
    )


def gamma(
    shape: Float[Array, " *shape"], score: Float[Array, " *shape"]
) -> Float[Array, " *shape"]:
    """Gamma draws for shapes of at least 1, as the cube of a normal (Wilson and Hilferty).

    The distribution function is off by about 0.01 at shape 1, and by less above. An exact draw
    needs a rejection loop, which would cost more than the round's LP.
    """
    ninth = 1 / (9 * shape)
    return shape * jnp.maximum(1 - ninth + score * jnp.sqrt(ninth), 0.02) ** 3


class Beta(Posterior):
    """Independent coins, each from a uniform prior."""

    tally: Tally

    def draw(self, key: PRNGKeyArray, width: Scalar) -> Draw:
        successes = jnp.asarray(self.tally.successes)
        shapes = [1 + count.astype(float) for count in (successes, self.tally.samples - successes)]

        def means_at(scores: list[Means]) -> Means:
            heads, tails = (gamma(n, width * z) for n, z in zip(shapes, scores, strict=True))
            return heads / (heads + tails)

        return Draw([normal(derive(key, side), successes.shape) for side in (0, 1)], means_at)

    def observe(self, arm: Arm, seen: Samples) -> "Beta":
        return Beta(self._tallied(arm, seen))


class Dirichlet(Posterior):
    """The probabilities of an arm's few listed outcomes, from a uniform prior."""

    tally: Tally
    support: Support
    counts: Int[Array, "outcomes arms"]

    def draw(self, key: PRNGKeyArray, width: Scalar) -> Draw:
        def means_at(scores: Float[Array, "outcomes arms"]) -> Means:
            weights = gamma(1 + self.counts.astype(float), width * scores)
            weights = jnp.where(self.support.listed, weights, 0.0)
            return (self.support.values * weights[None]).sum(axis=1) / weights.sum(axis=0)[None]

        return Draw(normal(key, self.counts.shape), means_at)

    def observe(self, arm: Arm, seen: Samples) -> "Dirichlet":
        (outcomes, arms), drawn = self.counts.shape, seen.counts
        if drawn is None:
            drawn = one_hot(self.support.find(arm, seen.total), outcomes) & (seen.size > 0).all()
        added = jnp.where(one_hot(arm, arms)[None], drawn.astype(self.counts.dtype)[:, None], 0)
        return Dirichlet(self._tallied(arm, seen), self.support, self.counts + added)

    def moments(self, arm: Arm) -> tuple[Float[Array, " coordinates"], Covariance]:
        weights = jnp.where(pick(self.support.listed, arm), 1 + pick(self.counts, arm), 0)
        mean, covariance = _moments(pick(self.support.values, arm), weights.astype(float))
        return mean, covariance / (weights.sum() + 1).astype(float)


def _moments(
    points: Float[Array, "coordinates points"], weights: Float[Array, " points"]
) -> tuple[Float[Array, " coordinates"], Covariance]:
    shares = weights / weights.sum()
    centred = points - (mean := matvec(points, shares))[:, None]
    return mean, (centred[:, None] * centred[None] * shares[None, None]).sum(axis=2)


class Bootstrap(Posterior):
    """Any bounded outcomes: a Bayesian bootstrap of the samples, plus two prior points.

    The samples' part is drawn as a Gaussian with their covariance. The prior points keep their
    exact exponential weights, because their tail is what brings an unlucky arm back (Riou and
    Honda, 2020). They are 0 and 1 or, for a large table, two of its outcomes drawn at random.
    """

    tally: Tally
    support: Support | None
    scatter: Float[Array, "coordinates coordinates arms"] | None
    mixing: Float[Array, "coordinates coordinates arms"] | None  # A root of the correlation matrix.

    def draw(self, key: PRNGKeyArray, width: Scalar) -> Draw:
        count = self.tally.samples.astype(float)
        spread = width * jnp.sqrt(jnp.asarray(self.tally.variance) / (count + 1))
        shape = count.shape if self.support is None else (1, count.shape[1])
        mass = gamma(jnp.maximum(count[: shape[0]], 1), normal(derive(key, 2), shape))
        mass, points = jnp.where(count > 0, mass, 0.0), self._prior_points(derive(key, 3))

        def mixed(noise: Means, weights: Float[Array, "2 #coordinates arms"]) -> Means:
            if self.mixing is not None:
                noise = (self.mixing * noise[None]).sum(axis=1)
            total = mass * (self.tally.mean + noise * spread) + (weights * points).sum(axis=0)
            return jnp.clip(total / (mass + weights.sum(axis=0)), 0, 1)

        noise, coins = normal(derive(key, 0), count.shape), uniform(derive(key, 1), (2, *shape))
        if self.tally.samples.dtype == jnp.int32:  # Only blocks move the scores.
            return Draw(noise, lambda noise: mixed(noise, -jnp.log(coins)))
        scores = noise, normal(derive(key, 1), coins.shape)
        return Draw(scores, lambda z: mixed(z[0], gamma(jnp.ones(coins.shape), z[1])))

    def moments(self, arm: Arm) -> tuple[Float[Array, " coordinates"], Covariance | None]:
        if self.scatter is None:
            return super().moments(arm)
        tally, size = self.tally.of(arm), len(self.scatter)
        centre, scatter = jnp.full(size, 0.5), jnp.eye(size) / 4
        if self.support is not None:
            listed = pick(self.support.listed, arm).astype(float)
            centre, scatter = _moments(pick(self.support.values, arm), listed)
        count, apart = tally.samples[0].astype(float), centre - tally.mean
        between = apart[:, None] * apart[None] * (count / (count + 2))
        scatter = pick(self.scatter, arm) + 2 * (scatter + between)
        return tally.mean + apart * (2 / (count + 2)), scatter / ((count + 2) * (count + 3))

    def _prior_points(self, key: PRNGKeyArray) -> Float[Array, "2 #coordinates #arms"]:
        if self.support is None:
            return jnp.arange(2.0)[:, None, None]
        values, counts = self.support
        rows = (uniform(key, (2, counts.size)) * counts.astype(float)[None]).astype(jnp.int32)
        flat = (
            jnp.minimum(rows, counts[None] - 1) * counts.size
            + jnp.arange(counts.size, dtype=jnp.int32)[None]
        )
        return jnp.take(values.reshape(values.shape[0], -1), flat, axis=1, mode="clip").transpose(
            1, 0, 2
        )

    def observe(self, arm: Arm, seen: Samples) -> "Bootstrap":
        tally = self._tallied(arm, seen)
        if self.scatter is None or self.mixing is None:
            return Bootstrap(tally, self.support, None, None)
        before = self.tally.of(arm)
        count = before.samples.astype(float)
        # Welford's update, from the rounds that measured everything. A block's mean counts as one.
        size = jnp.maximum(seen.size, 1).astype(float)
        surprise = (seen.total / size - before.mean) * jnp.sqrt(size * count / (count + size))
        surprise = jnp.where((seen.size > 0).all(), surprise, 0.0)
        scatter = pick(self.scatter, arm) + surprise[:, None] * surprise[None]
        return Bootstrap(
            tally,
            self.support,
            put(self.scatter, arm, scatter),
            put(self.mixing, arm, semidefinite_root(scatter)),
        )

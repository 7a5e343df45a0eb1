"""Posteriors over each arm's means, from classical samples."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.base.arrays import one_hot, pick, put, ratio
from qbwk_jax.base.randomness import derive, normal, uniform
from qbwk_jax.learners.messages import Samples, Setting
from qbwk_jax.learners.tally import Tally
from qbwk_jax.problems.outcomes import Support

Scalar = Float[Array, ""]
Arm = Int[Array, ""]
Means = Float[Array, "coordinates arms"]
_MOST_DIRICHLET_OUTCOMES = 8
_MOST_CORRELATED = 8


class Posterior(eqx.Module):
    tally: eqx.AbstractVar[Tally]

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, width: Scalar) -> Means:
        """A draw of every mean. A `width` other than 1 scales its spread."""

    @abc.abstractmethod
    def observe(self, arm: Arm, seen: Samples) -> "Posterior": ...

    def _tallied(self, arm: Arm, seen: Samples) -> Tally:
        return self.tally.with_arm(arm, self.tally.of(arm).add(seen))


def prior(setting: Setting) -> Posterior:
    """The posterior that uses all that the setting reveals, before any sample."""
    tally, support = Tally.empty(setting), setting.support
    if setting.binary:
        return Beta(tally)
    if support is not None and support.values.shape[1] <= _MOST_DIRICHLET_OUTCOMES:
        return Dirichlet(tally, support, jnp.zeros(support.values.shape[1:], jnp.int32))
    size = 1 + setting.resources
    if size > _MOST_CORRELATED:
        return Bootstrap(tally, support, None, None)
    scatter = jnp.zeros((size, size, setting.arms))
    return Bootstrap(
        tally, support, scatter, jnp.broadcast_to(jnp.eye(size)[:, :, None], scatter.shape)
    )


def gamma(
    shape: Float[Array, " *shape"], key: PRNGKeyArray, width: ArrayLike = 1.0
) -> Float[Array, " *shape"]:
    """Gamma draws for shapes of at least 1, as the cube of a normal (Wilson and Hilferty).

    The distribution function is off by about 0.01 at shape 1, and by less above. An exact draw
    needs a rejection loop, which would cost more than the round's LP.
    """
    ninth = 1 / (9 * shape)
    return (
        shape
        * jnp.maximum(1 - ninth + width * normal(key, shape.shape) * jnp.sqrt(ninth), 0.02) ** 3
    )


class Beta(Posterior):
    """Independent coins, each from a uniform prior."""

    tally: Tally

    def sample(self, key: PRNGKeyArray, width: Scalar) -> Means:
        successes = jnp.asarray(self.tally.successes)
        heads = gamma(1 + successes.astype(float), derive(key, 0), width)
        return heads / (
            heads + gamma(1 + (self.tally.samples - successes).astype(float), derive(key, 1), width)
        )

    def observe(self, arm: Arm, seen: Samples) -> "Beta":
        return Beta(self._tallied(arm, seen))


class Dirichlet(Posterior):
    """The probabilities of an arm's few listed outcomes, from a uniform prior."""

    tally: Tally
    support: Support
    counts: Int[Array, "outcomes arms"]

    def sample(self, key: PRNGKeyArray, width: Scalar) -> Means:
        weights = jnp.where(
            self.support.listed, gamma(1 + self.counts.astype(float), key, width), 0.0
        )
        return (self.support.values * weights[None]).sum(axis=1) / weights.sum(axis=0)[None]

    def observe(self, arm: Arm, seen: Samples) -> "Dirichlet":
        distances = jnp.abs(pick(self.support.values, arm) - seen.total[:, None]).sum(axis=0)
        distances = jnp.where(pick(self.support.listed, arm), distances, jnp.inf)
        matches = distances == distances.min()
        drawn = matches & (jnp.cumsum(matches) == 1) & (seen.size > 0).all()
        counts = self.counts + (drawn[:, None] & one_hot(arm, self.counts.shape[1])[None]).astype(
            jnp.int32
        )
        return Dirichlet(self._tallied(arm, seen), self.support, counts)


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

    def sample(self, key: PRNGKeyArray, width: Scalar) -> Means:
        count = self.tally.samples.astype(float)
        noise = width * normal(derive(key, 0), count.shape)
        if self.mixing is not None:
            noise = (self.mixing * noise[None]).sum(axis=1)
        centre = self.tally.mean + noise * jnp.sqrt(jnp.asarray(self.tally.variance) / (count + 1))
        shape = count.shape if self.support is None else (1, count.shape[1])
        weights = -jnp.log(uniform(derive(key, 1), (2, *shape)))
        mass = jnp.where(count > 0, gamma(jnp.maximum(count[: shape[0]], 1), derive(key, 2)), 0.0)
        return jnp.clip(
            (mass * centre + (weights * self._prior_points(derive(key, 3))).sum(axis=0))
            / (mass + weights.sum(axis=0)),
            0,
            1,
        )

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
        # Welford's update, from the rounds that measured everything.
        surprise = jnp.where(
            (seen.size > 0).all(), (seen.total - before.mean) * jnp.sqrt(count / (count + 1)), 0.0
        )
        scatter = pick(self.scatter, arm) + surprise[:, None] * surprise[None]
        return Bootstrap(
            tally,
            self.support,
            put(self.scatter, arm, scatter),
            put(self.mixing, arm, _correlation_root(scatter)),
        )


def _correlation_root(scatter: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """A Cholesky factor of the correlation matrix, which may be singular."""
    size = scatter.shape[0]
    identity = jnp.eye(size, dtype=bool)
    scale = ratio(1.0, jnp.sqrt(jnp.where(identity, scatter, 0.0).sum(axis=0)))
    rest = jnp.where(identity, 1.0, scatter * scale[:, None] * scale[None])
    root = jnp.zeros_like(scatter)
    for index in range(size):
        pivot = rest[index, index]
        column = rest[index] * jnp.where(pivot > 1e-4, jnp.maximum(pivot, 1e-4) ** -0.5, 0.0)
        rest = rest - column[:, None] * column[None]
        root = jnp.where(jnp.arange(size)[None] == index, column[:, None], root)
    return root

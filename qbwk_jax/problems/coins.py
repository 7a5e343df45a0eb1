"""Arms whose reward and costs are independent coins."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qbwk_jax.numerics.arrays import one_hot, pick, ratio
from qbwk_jax.numerics.randomness import uniform
from qbwk_jax.problems.outcomes import Arm, Marginals, Means, Outcome, Outcomes


class Bernoulli(Outcomes):
    """Independent coins."""

    mean: Means

    def means(self) -> Means:
        return self.mean

    def covariance(self) -> Float[Array, "coordinates coordinates arms"]:
        return jnp.eye(self.mean.shape[0])[:, :, None] * (self.mean * (1 - self.mean))[None]

    def largest(self) -> Float[Array, " coordinates"]:
        return jnp.ones(self.mean.shape[0])

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Outcome:
        return Outcome(
            (uniform(key, self.mean.shape[:1]) < pick(self.mean, arm)).astype(float), arm
        )

    def marginals(self, arm: Arm) -> Marginals:
        mean = pick(self.mean, arm)
        return jnp.stack([1 - mean, mean], axis=1), jnp.broadcast_to(
            jnp.arange(2.0), (mean.size, 2)
        )

    @property
    def binary(self) -> bool:
        return True

    def chances(self) -> Means:
        return self.mean

    def add_score(
        self, score: object, arm: Arm, draw: Outcome, seen: Bool[Array, " coordinates"]
    ) -> Array:
        mean = pick(self.mean, arm)
        term = jnp.where(seen, ratio(draw.times * (draw.values - mean), mean * (1 - mean)), 0.0)
        return jnp.asarray(score) + jnp.where(
            one_hot(arm, self.mean.shape[1])[None], term[:, None], 0.0
        )

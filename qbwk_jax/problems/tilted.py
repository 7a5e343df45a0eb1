"""Reweighted outcomes, by which the mean of a table or a log is moved."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qbwk_jax.numerics.arrays import one_hot, pick
from qbwk_jax.numerics.randomness import derive, uniform
from qbwk_jax.problems.outcomes import Arm, Marginals, Means, Outcome, Outcomes, Support


class Tilted(Outcomes):
    """`base`, with each outcome's probability times 1 + tilt · (outcome - mean).

    This is how a table's or a log's mean is moved: its own outcomes become more or less likely.
    It is exact while Σ |tilt| · range ≤ 1 for each arm.
    """

    base: Outcomes
    tilt: Means

    def means(self) -> Means:
        return self.base.means() + (self.base.covariance() * self.tilt[None]).sum(axis=1)

    def covariance(self) -> Float[Array, "coordinates coordinates arms"]:
        raise NotImplementedError("A tilted distribution cannot be tilted again.")

    def largest(self) -> Float[Array, " coordinates"]:
        return self.base.largest()

    def least(self) -> Float[Array, " coordinates"]:
        return self.base.least()

    def per_sale(self) -> Means | None:
        return self.base.per_sale()

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Outcome:
        one, other = self.base.draw(arm, derive(key, 0)), self.base.draw(arm, derive(key, 1))
        lead = (pick(self.tilt, arm) * (one.values - other.values)).sum()
        keep = uniform(derive(key, 2)) < (1 + lead) / 2
        return Outcome(
            jnp.where(keep, one.values, other.values), jnp.where(keep, one.row, other.row)
        )

    def marginals(self, arm: Arm) -> Marginals:
        raise NotImplementedError("A tilted distribution runs on the 'law' back end.")

    def support(self) -> Support | None:
        return self.base.support()

    def chances(self) -> Means:
        return self.tilt

    def add_score(
        self, score: object, arm: Arm, draw: Outcome, seen: Bool[Array, " coordinates"]
    ) -> Array:
        centred = draw.values - pick(self.base.means(), arm)
        term = jnp.where(
            seen.any(), draw.times * centred / (1 + (pick(self.tilt, arm) * centred).sum()), 0.0
        )
        return jnp.asarray(score) + jnp.where(
            one_hot(arm, self.tilt.shape[1])[None], term[:, None], 0.0
        )

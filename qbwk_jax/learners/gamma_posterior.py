"""The posterior of Poisson sales, of which all but the rates is known."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.learners.bootstrap import TableBootstrap
from qbwk_jax.learners.borrowing import Borrowed
from qbwk_jax.learners.draws import Draw, Means, gamma
from qbwk_jax.learners.posteriors import Scalar, Vector
from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.numerics.randomness import normal

_PRIOR_SHARE = 0.25  # Of the most sales.


class Gamma(TableBootstrap):
    """The prior is exponential, with a mean in proportion to the most sales.

    With the usual mean of 1, an untried arm would never be drawn above one that sells hundreds.
    It keeps a table's correlations too, since shots start from those.
    """

    no_sale: Vector
    per_sale: Means

    def draw(self, key: PRNGKeyArray, width: Scalar, borrowed: Borrowed | None = None) -> Draw:
        each, count = self.per_sale, self.tally.samples[0].astype(float)
        beyond = self.tally.mean - self.no_sale[:, None]
        sales = count * jnp.maximum(ratio((beyond * each).sum(axis=0), (each**2).sum(axis=0)), 0.0)
        rounds = count + 1 / (_PRIOR_SHARE * self.listed.support.values.shape[1])

        def means_at(scores: Float[Array, " arms"]) -> Means:
            rates = gamma(1 + sales, width * scores) / rounds
            return jnp.clip(self.no_sale[:, None] + each * rates[None], 0.0, 1.0)

        return Draw(normal(key, count.shape), means_at)

"""A posterior that takes in the intervals of an estimator whose outcome law it does not know."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from qbwk_jax.learners.coherent_posterior import CoherentPosterior, Reading
from qbwk_jax.learners.run_lengths import RunLengths
from qbwk_jax.numerics.special import angle_of
from qbwk_jax.quantum.estimator import Estimate

_FAILURE, _SCORE = 0.05, 1.96


class IntervalPosterior(CoherentPosterior):
    """An interval on the angle stands for a Gaussian that puts as much inside it.

    Nothing is known of the errors that fall outside, so the failure rate goes to a Cauchy tail.
    """

    failure: ClassVar[float | None] = _FAILURE

    def _shortest_worthwhile(self, lengths: RunLengths) -> Float[Array, " oracles"]:
        return self.patience * (2 * lengths.constant / _SCORE) ** 2

    def _reading(self, estimate: Estimate) -> Reading:
        lower, upper = angle_of(estimate.lower), angle_of(estimate.upper)
        centre, finest = (lower + upper) / 2, 8 * jnp.finfo(lower.dtype).eps
        spread = jnp.maximum((upper - lower) / (2 * _SCORE), finest)

        def likelihood(angles: Float[Array, " grid"]) -> Float[Array, " grid"]:
            squared = ((angles - centre) / spread) ** 2
            return (jnp.exp(-squared / 2) + _FAILURE / (1 + squared)) / spread

        return Reading(likelihood, centre, spread)

"""What a pair of a context and an arm borrows from that arm's samples in all contexts."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qbwk_jax.learners.setting import Setting
from qbwk_jax.learners.tally import Tally
from qbwk_jax.numerics.arrays import ratio

# A pair borrows about this many samples, over the number of pulls that its context could afford.
_TRUST = 1000.0


class Borrowed(NamedTuple):
    size: Int[Array, "coordinates arms"]
    mean: Float[Array, "coordinates arms"]
    variance: Float[Array, "coordinates arms"] | None
    trial: Float[Array, ""]  # What trying an unknown arm is expected to cost, over all rounds.


class Pool(NamedTuple):
    tally: Tally

    @property
    def is_common(self) -> bool:
        return True

    def lent(self, own: Tally, setting: Setting) -> Borrowed:
        """A pair that can afford to find out for itself borrows one sample, and a poor one many.

        So a pair that is unlike the others is misjudged only where little is at stake. Each sample
        of its own takes the place of a borrowed one.
        """
        mean, rounds = (
            self.tally.mean,
            setting.horizon.astype(float) * jnp.asarray(setting.own_chance),
        )
        share = ratio(setting.budget_per_round[:, None], mean[1:], 1.0).min(axis=0, initial=1.0)
        wanted = jnp.clip(_TRUST / (rounds * share), 1, 2**30).astype(own.samples.dtype)
        size = jnp.maximum(jnp.minimum(self.tally.samples, wanted[None]) - own.samples, 0)
        return Borrowed(size, mean, self.tally.variance, 0.5 / setting.horizon.astype(float))

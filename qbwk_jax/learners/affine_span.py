"""The affine space that holds each arm's listed outcomes, and so its means."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qbwk_jax.learners.abstract import Means
from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.problems.outcomes import Support


class AffineSpan(NamedTuple):
    centre: Means
    projection: Float[Array, "coordinates coordinates arms"]
    varies: Bool[Array, "coordinates arms"]

    @staticmethod
    def of(support: Support) -> "AffineSpan":
        values, listed = support.values, support.listed[None]
        centre = jnp.where(listed, values, 0.0).sum(axis=1) / support.counts.astype(float)[None]
        varies = jnp.where(listed, values != values[:, :1], False).any(axis=1)
        centred = jnp.where(listed & varies[:, None], values - centre[:, None], 0.0)
        # A circuit's error in a mean grows with its square root, which sets the projection's units.
        unit = jnp.sqrt(centre)
        scaled = centred * ratio(1.0, unit)[:, None]
        with jax.default_matmul_precision("highest"):
            sizes, vectors = jnp.linalg.eigh(jnp.einsum("ika,jka->aij", scaled, scaled))
            kept = (sizes > 1e-5 * sizes[:, -1:]).astype(float)
            projection = jnp.einsum("aik,ak,ajk->ija", vectors, kept, vectors)
        return AffineSpan(centre, unit[:, None] * projection * ratio(1.0, unit)[None], varies)

    def project(self, means: Means) -> Means:
        offset = (self.projection * (means - self.centre)[None]).sum(axis=1)
        return jnp.clip(self.centre + offset, 0, 1)

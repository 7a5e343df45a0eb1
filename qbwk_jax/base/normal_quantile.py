"""The normal quantile as one logarithm, one root and a polynomial: half the work of `erf_inv`."""

import math
import statistics

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbwk_jax.base.arrays import polynomial

_SHIFT = 2.0  # Keeps the root smooth at the centre.
_LOW, _HIGH = math.sqrt(_SHIFT), math.sqrt(_SHIFT + 22 * math.log(2))


def _quantile_over_level(position: float) -> float:
    root = (_LOW + _HIGH + position * (_HIGH - _LOW)) / 2
    level = math.sqrt(-math.expm1(_SHIFT - root**2))
    return statistics.NormalDist().inv_cdf((1 + level) / 2) / level


_COEFFICIENTS = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(np.vectorize(_quantile_over_level), 12)
).tolist()


def normal_quantile(level: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """√2 erf⁻¹(level), to a relative 3e-6, where `level` is at least 2^-23 away from ±1."""
    root = jnp.sqrt(_SHIFT - jnp.log((1 - level) * (1 + level)))
    position = root * (2 / (_HIGH - _LOW)) - (_HIGH + _LOW) / (_HIGH - _LOW)
    return level * polynomial(_COEFFICIENTS, position)

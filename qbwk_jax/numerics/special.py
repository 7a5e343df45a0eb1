"""Sines, angles and the normal quantile as plain arithmetic.

XLA's CPU compiler calls the C library for each entry of a sine, and `erf_inv` is twice the work.
"""

import math
import statistics

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbwk_jax._compiler import materialise
from qbwk_jax.numerics.arrays import polynomial

Values = Float[Array, " *shape"]
_SHIFT = 2.0  # Keeps the root smooth at the centre.
_LOW, _HIGH = math.sqrt(_SHIFT), math.sqrt(_SHIFT + 22 * math.log(2))


def sine(angle: Values) -> Values:
    """Within a few roundings of `angle` itself."""
    turns = jnp.round(angle * (1 / math.pi))
    rest = angle - turns * math.pi
    terms = range(6 if angle.dtype == np.float32 else 11)
    value = rest * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in terms], rest**2)
    return jnp.where(turns == 2 * jnp.floor(turns / 2), value, -value)


def cosine(angle: Values) -> Values:
    return sine(angle + math.pi / 2)


def angle_of(mean: Values) -> Values:
    """θ, where `mean` is sin²θ. Two halvings bring it within reach of the arctangent's series."""
    small = jnp.minimum(mean, 1 - mean)
    tangent = jnp.sqrt(small) / (1 + jnp.sqrt(1 - small))
    tangent = tangent / (1 + jnp.sqrt(1 + tangent**2))
    terms = range(5 if mean.dtype == np.float32 else 11)
    angle = 4 * tangent * polynomial([(-1) ** k / (2 * k + 1) for k in terms], tangent**2)
    return jnp.where(mean > 0.5, math.pi / 2 - angle, angle)


def _quantile_over_level(position: float) -> float:
    root = (_LOW + _HIGH + position * (_HIGH - _LOW)) / 2
    level = math.sqrt(-math.expm1(_SHIFT - root**2))
    return statistics.NormalDist().inv_cdf((1 + level) / 2) / level


_COEFFICIENTS = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(np.vectorize(_quantile_over_level), 12)
).tolist()


def normal_quantile(level: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """√2 erf⁻¹(level), to a relative 3e-6, where `level` is at least 2^-23 away from ±1."""
    # As one loop the chain is too long for a processor to overlap its iterations.
    root = materialise(jnp.sqrt(_SHIFT - jnp.log((1 - level) * (1 + level))))
    position = root * (2 / (_HIGH - _LOW)) - (_HIGH + _LOW) / (_HIGH - _LOW)
    return level * polynomial(_COEFFICIENTS, position)

"""Sines and angles as plain arithmetic. XLA's CPU compiler calls the C library for each entry."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbwk_jax.base.arrays import polynomial

Values = Float[Array, " *shape"]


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

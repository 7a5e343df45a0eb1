"""The polynomials that stand for a phase and for a Gibbs weight, and the degrees that they need."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

_LONGEST_SERIES = 2**12  # Beyond this strength, an expansion gives the degree.
# A weight must stay below 1 where a score exceeds its ceiling, so an edge bends it down there. A
# softer one would lower the degree, but also the chance of accepting. These are about the best.
_EDGE, _SOFTNESS = 2.0, 0.6
WEIGHT_AT_THE_CEILING = 0.26


def chebyshev_series(function: Callable[[np.ndarray], ArrayLike], terms: int) -> np.ndarray:
    """On [-1, 1]. The terms that follow must be negligible from four times as many on."""
    points = 8 * 2 ** terms.bit_length()
    values = np.asarray(function(np.cos(np.arange(points) * (2 * np.pi / points))))
    return np.fft.fft(values)[:terms] * np.where(np.arange(terms) > 0, 2, 1) / points


@functools.cache
def phase_degree(strength: float, error: float) -> int:
    """Where to cut the Jacobi–Anger series of exp(i · strength · x), to leave at most `error`."""
    reach = math.ceil((strength ** (1 / 3) + 1) * (12 - math.log(error)))
    if strength <= _LONGEST_SERIES:
        first, terms = 0, math.ceil(strength) + reach
        sizes = np.abs(chebyshev_series(lambda x: np.exp(1j * strength * x), terms))
        sizes = np.where(sizes > 1e-13, sizes, 0.0)  # The transform's rounding.
    else:
        first = math.ceil(strength) + 1
        sizes = 2 * _bessel_beyond(first + np.arange(reach, dtype=float), strength)
    return max(first + int((np.cumsum(sizes[::-1]) > error).sum()) - 1, 0)


def phase_series(strength: float, error: float, degree: int) -> np.ndarray:
    """Cut at this degree, and shrunk until its size stays half an `error` below 1."""
    series = chebyshev_series(lambda x: np.exp(1j * strength * x), degree + 1)
    points = np.cos(np.linspace(0, np.pi, 64 * degree))
    sizes = np.abs(np.polynomial.chebyshev.chebval(points, series))
    return series / (sizes.max(initial=1) + error / 2)


def _bessel_beyond(orders: np.ndarray, argument: float) -> np.ndarray:
    """Debye's expansion, with its first correction. It is too high just beyond the argument."""
    slope = np.sqrt((orders - argument) * (orders + argument)) / orders
    decay = np.where(slope < 0.01, slope**3 / 3 + slope**5 / 5, np.arctanh(slope) - slope)
    correction = (3 / slope - 5 / slope**3) / (24 * orders)
    return np.exp(-orders * decay) / np.sqrt(2 * np.pi * orders * slope) / (1 - correction)


def weight(excess: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """It is below 1. Up to an `excess` of 0, it is in proportion to its exponential, to 0.05%."""
    below_the_edge = jax.scipy.special.ndtr((_EDGE - excess) / _SOFTNESS)
    return WEIGHT_AT_THE_CEILING * jnp.exp(jnp.minimum(excess, 40.0)) * below_the_edge


def weight_degree(scale: Float[Array, ""], error: float) -> Float[Array, ""]:
    """Where to cut the series of `weight`(scale · x), so that the rest is at most `error`.

    The weight is a Gaussian's smoothing of a cut exponential, which gives its spectrum. That has a
    tail of C · exp(-t²/2) / t² beyond the frequency t / softness.
    """
    height = 2 / math.pi * WEIGHT_AT_THE_CEILING * math.exp(_EDGE + _SOFTNESS**2 / 2)
    level = 2 * math.log(height / error)
    frequency = math.sqrt(level - 2 * math.log(level - 2 * math.log(level))) / _SOFTNESS
    return jnp.ceil(scale * frequency + level / 8)


def weight_series(scale: float, error: float, degree: int) -> np.ndarray:
    """Raised by twice the `error`, so that it stays above 0."""
    series = chebyshev_series(lambda x: weight(jnp.asarray(scale * x)), degree + 1).real
    return series + 2 * error * (np.arange(degree + 1) == 0)

"""The error law of a circuit with a Kaiser window.

With M register values, the scaled error x = M · (angle error) has a density in proportion to
W(x)², where W(x) = sinh √(β² - x²) / √(β² - x²) is the Fourier transform of the window
I₀(β√(1 - t²)). The law is exact for every M: see `TaperedQAE`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.numerics.loops import Proposal, first_accepted
from qbwk_jax.numerics.randomness import derive, normal, uniform

Scalar = Float[Array, ""]
# The interval ends at √(β² + 1.9²), which is within 1% of the best choice at every failure rate.
_MARGIN = 1.9


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """β, ln ∫W², and -ln P(|x| > the half-width), by quadrature in float64."""
    tapers = np.linspace(0.0, 32.0, 257)
    nodes, weights = np.polynomial.legendre.leggauss(96)
    window = np.i0(tapers[:, None] * np.sqrt(1 - nodes**2))
    total = np.pi / 2 * (window**2 * weights).sum(axis=1)  # Parseval.
    # With y² = x² - β², the tail is ∫ sin²y / (y √(y² + β²)) dy; far out, sin² averages ½.
    end = 100 * np.pi
    edges = np.linspace(_MARGIN, end, 6001)
    y = (edges[1:] + edges[:-1]) / 2
    near = (np.sin(y) ** 2 / (y * np.hypot(y, tapers[:, None]))).sum(axis=1) * (edges[1] - edges[0])
    tail = 2 * (near + 0.5 / end) * 1.005  # The excess covers interpolation and rounding.
    return tapers, np.log(total), np.log(total / tail)


def taper_for(failure: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The least β whose interval misses at no more than the rate `failure`."""
    tapers, _, log_odds = _tables()
    return jnp.interp(
        -jnp.log(failure), log_odds.astype(failure.dtype), tapers.astype(failure.dtype)
    )


def half_width(taper: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    return jnp.sqrt(taper**2 + _MARGIN**2)


def window(position: Float[Array, " *shape"], taper: Scalar) -> Float[Array, " *shape"]:
    """The window on -1 ≤ position ≤ 1, divided by e^β, and 0 outside."""
    argument = taper * jnp.sqrt(jnp.maximum(1 - position**2, 0.0))
    inside = jax.scipy.special.i0e(argument) * jnp.exp(argument - taper)
    return jnp.where(jnp.abs(position) <= 1, inside, 0.0)


def transform(error: Float[Array, " *shape"], taper: Scalar) -> Float[Array, " *shape"]:
    """W(x)."""
    square = (taper - error) * (taper + error)
    small = jnp.abs(square) < 0.05
    root = jnp.sqrt(jnp.where(small, 1.0, jnp.abs(square)))
    growth = jnp.exp(jnp.where(square > 0, root, 0.0))
    wave = jnp.where(square > 0, (growth - 1 / growth) / 2, jnp.sin(root)) / root
    return jnp.where(small, 1 + square / 6 + square**2 / 120, wave)


def density(error: Float[Array, " *shape"], taper: Scalar) -> Float[Array, " *shape"]:
    tapers, log_total, _ = _tables()
    log_norm = jnp.interp(taper, tapers.astype(taper.dtype), log_total.astype(taper.dtype))
    return (transform(error, taper) * jnp.exp(-log_norm / 2)) ** 2


def log_density_slope(error: Scalar, taper: Scalar) -> Scalar:
    value, slope = jax.jvp(lambda x: transform(x, taper), (error,), (jnp.ones_like(error),))
    return 2 * slope / value


def sample(taper: Scalar, key: PRNGKeyArray) -> Scalar:
    """Draw x exactly, by rejection.

    W(x) / W(0) = Π (1 - x² / (β² + k²π²)), so up to the first zero z it lies under a Gaussian.
    Beyond that, W² ≤ 1 / (x² - β²) ≤ (z / πx)².
    """
    peak = transform(jnp.zeros(()), taper)
    zero = jnp.sqrt(taper**2 + jnp.pi**2)
    wide = jnp.maximum(taper, 0.1)  # The sum falls with β, so a larger β still bounds it.
    curvature = (wide / jnp.tanh(wide) - 1) / wide**2
    lobe_mass, tail_mass = jnp.sqrt(jnp.pi / curvature), 2 * zero / (jnp.pi * peak) ** 2

    def attempt(count: Array) -> Proposal:
        coins, gaussian = uniform(derive(key, count), (3,)), normal(derive(key, count, 1))
        in_tail = coins[0] * (lobe_mass + tail_mass) < tail_mass
        error = jnp.where(
            in_tail, jnp.sign(gaussian) * zero / coins[1], gaussian * lax.rsqrt(2 * curvature)
        )
        tail = jnp.where(jnp.abs(error) >= zero, (zero / (jnp.pi * peak * error)) ** 2, 0.0)
        envelope = jnp.exp(-curvature * error**2) + tail
        return Proposal(coins[2] * envelope >= (transform(error, taper) / peak) ** 2, error)

    return first_accepted(attempt, Proposal(jnp.array(True), jnp.zeros(())))

"""The readout law of phase estimation with a flat window."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.numerics.loops import Proposal, first_accepted
from qbwk_jax.numerics.randomness import derive, uniform

Scalar = Float[Array, ""]

WITHIN_ONE_STEP = 8 / math.pi**2  # Brassard et al., Theorem 11.


def power_of_two_below(number: Int[Array, ""]) -> Int[Array, ""]:
    top = jnp.iinfo(number.dtype).bits - 1
    return jnp.ones_like(number) << (top - lax.clz(jnp.maximum(number, 1)))


def sample(turn: Scalar, size: Int[Array, ""], key: PRNGKeyArray) -> tuple[Int[Array, ""], Scalar]:
    """Draw the readout of a phase of `turn` full turns, with the score in `turn`.

    The Fejér kernel is sinc² wrapped around the register. So draw a step from sinc² on all the
    integers, which needs only the fraction of size · turn, and wrap it.
    """
    position = turn * size.astype(float)  # Exact, as the size is a power of two.
    base = jnp.floor(position)
    fraction = position - base
    coin = uniform(derive(key, 0, 1))
    below, above = jnp.sinc(fraction) ** 2, jnp.sinc(1 - fraction) ** 2

    def attempt(count: Array) -> Proposal:
        side, size_coin, accept = uniform(derive(key, count), (3,))
        far = jnp.floor(jnp.minimum(1 / size_coin, 2.0**24))  # P(k) = 1 / (k(k + 1)).
        step = jnp.where(side < 0.5, -far, 1 + far)
        return Proposal(2 * accept * (step - fraction) ** 2 >= far * (far + 1), step)

    step = first_accepted(
        attempt, Proposal(coin >= below + above, jnp.where(coin < below, 0.0, 1.0))
    )
    readout = (base.astype(size.dtype) + step.astype(size.dtype)) & (size - 1)
    return readout, size.astype(float) * _log_slope(step, fraction)


def _log_slope(step: Scalar, fraction: Scalar) -> Scalar:
    """d ln sinc²(step - fraction) / d fraction."""
    distance = step - fraction
    near = jnp.abs(distance) < 0.01
    far = 2 * jnp.pi / jnp.tan(jnp.pi * jnp.where(near, 0.5, fraction)) + 2 / jnp.where(
        near, 1.0, distance
    )
    return jnp.where(near, 2 * jnp.pi**2 / 3 * distance, far)


def grid_law(means: Float[Array, " coordinates"], size: int) -> Float[Array, "..."]:
    """The joint readout law of `Multivariate`, from a statevector on the whole grid.

    The phase oracle is applied as an ideal unitary, then an inverse QFT on each coordinate.
    """
    grid = jnp.stack(jnp.meshgrid(*[jnp.arange(size, dtype=float)] * means.size, indexing="ij"), -1)
    turns = jnp.tensordot(grid, mean_to_turn(means), 1, precision=jax.lax.Precision.HIGHEST)
    state = jnp.exp(2j * jnp.pi * turns.astype(complex)) / size ** (means.size / 2)
    for axis in range(means.size):
        state = jnp.fft.fft(state, axis=axis, norm="ortho")
    return jnp.abs(state) ** 2


def mean_to_turn(mean: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """Means take up the middle half of the circle, so that 0 and 1 are not neighbours."""
    return mean / 2 + 0.25

"""Quantum signal processing: a polynomial of an oracle's angle, as a circuit with one more qubit.

Reflections that this qubit controls decide whether a query turns the state by θ or by -θ. Between
N queries it is rotated, and then has the amplitudes P and Q. These may be any polynomials of degree
N in exp(2iθ) with |P|² + |Q|² = 1 (Motlagh and Wiebe, 2024). So N queries give any chance that is a
polynomial of degree N in the mean, and 2N queries any such amplitude.

The rotations are found here, since a policy's threshold is traced and no library takes that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from qbwk_jax.quantum.oracle import Oracle

Coefficients = Complex[Array, " terms"]  # Of the powers of exp(2iθ), from 0 up.
Rotations = Complex[Array, "terms 2 2"]
State = Complex[Array, "2 2 outcomes"]  # By the added qubit, the marked one and the outcome.
_POINTS_FOR_A_TERM = 256  # Enough for a chance that stays 0.001 away from 0 and 1.


class Applied(NamedTuple):
    state: State
    queries: Int[Array, ""]

    @property
    def chance(self) -> Float[Array, ""]:
        """That the added qubit reads 0."""
        return (jnp.abs(self.state[0]) ** 2).sum()


def circle_for(terms: int) -> Float[Array, " points"]:
    """The values of 2θ at which `with_chance` wants a polynomial of so many terms."""
    points = _POINTS_FOR_A_TERM * 2 ** (terms - 1).bit_length()
    return jnp.arange(points, dtype=float) * (2 * jnp.pi / points)


def with_chance(chances: Float[Array, " points"], queries: ArrayLike, terms: int) -> Rotations:
    """For a chance of this degree, strictly between 0 and 1. There is room for `terms` - 1."""
    return _stripped(_factor(chances, terms), _factor(1 - chances, terms), queries)


def with_amplitude(chebyshev: Complex[Array, " degrees"]) -> Rotations:
    """For an amplitude of size below 1, by its Chebyshev series in cos 2θ = 1 - 2 · mean."""
    wanted = jnp.concatenate([chebyshev[:0:-1] / 2, chebyshev[:1], chebyshev[1:] / 2])
    sizes = jnp.abs(jnp.fft.fft(wanted, circle_for(wanted.size).size))
    return _stripped(wanted, _factor(1 - sizes**2, wanted.size), wanted.size - 1)


def applied(oracle: Oracle, rotations: Rotations, queries: ArrayLike) -> Applied:
    """The circuit on a statevector, from |0⟩. It counts the queries as it makes them."""
    outcomes = oracle.probabilities.size
    start = jnp.zeros((2, 2, outcomes), rotations.dtype).at[0, 0, 0].set(1)
    about_start = jnp.full((2, outcomes), -1, rotations.dtype).at[0, 0].set(1)
    about_unmarked = jnp.array([[1], [-1]], rotations.dtype)

    def queried(query: Callable[[Array], Array], state: State) -> State:
        real, imaginary = jax.vmap(jax.vmap(query))(jnp.stack([state.real, state.imag]))
        return lax.complex(real, imaginary)

    def forward(state: State) -> State:
        state = queried(oracle.apply, state.at[1].multiply(about_start))
        return state.at[1].multiply(about_unmarked)

    def backward(state: State) -> State:
        state = queried(oracle.apply_inverse, state.at[0].multiply(about_unmarked))
        return state.at[0].multiply(about_start)

    def rotated(state: State, index: ArrayLike) -> State:
        return (rotations[index][:, :, None, None] * state[None]).sum(axis=1)

    def step(index: Array, now: Applied) -> Applied:
        state = lax.cond(index % 2 == 0, forward, backward, now.state)
        return Applied(rotated(state, index + 1), now.queries + 1)

    return lax.fori_loop(0, queries, step, Applied(rotated(start, 0), jnp.int32(0)))


def _factor(squares: Float[Array, " points"], terms: int) -> Coefficients:
    """The polynomial with these squared sizes on the circle, and no root inside it."""
    cepstrum, index = jnp.fft.ifft(jnp.log(squares)), jnp.arange(squares.size)
    causal = jnp.where(index == 0, cepstrum / 2, jnp.where(index < squares.size // 2, cepstrum, 0))
    return jnp.fft.ifft(jnp.exp(jnp.fft.fft(causal)))[:terms]


def _stripped(wanted: Coefficients, rest: Coefficients, queries: ArrayLike) -> Rotations:
    """From the last on, each rotation is the one whose undoing lowers the degree."""

    def with_first_column(first: Array, second: Array) -> Complex[Array, "2 2"]:
        matrix = jnp.array([[first, -second.conj()], [second, first.conj()]])
        return matrix / jnp.linalg.norm(matrix[0]).astype(matrix.dtype)

    def strip(step: Array, carry: tuple[Array, Rotations]) -> tuple[Array, Rotations]:
        pair, rotations = carry
        rotation = with_first_column(pair[1, 0].conj(), -pair[0, 0].conj())
        pair = (rotation.conj().T[:, :, None] * pair[None]).sum(axis=1)
        return pair.at[0].set(jnp.roll(pair[0], -1)), rotations.at[queries - step].set(rotation)

    start = jnp.stack([wanted, rest]), jnp.zeros((wanted.size, 2, 2), wanted.dtype)
    pair, rotations = lax.fori_loop(0, queries, strip, start)
    return rotations.at[0].set(with_first_column(*pair[:, 0]))

"""Amplitude estimation on a statevector: the oracle, controlled Grover powers, an inverse QFT."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, require_unit, whole_number
from qbwk_jax.quantum.oracle import Oracle, State


def require_fits(register: int, outcomes: int) -> None:
    """Refuse a statevector beyond the limit, before any memory is taken."""
    qubits = math.ceil(math.log2(register)) + math.ceil(math.log2(outcomes)) + 1
    if qubits > limits.QUBITS:
        raise InputError(
            f"The statevector would need {qubits} qubits ({2**qubits * 8 / 2**30:,.0f} GiB), and "
            f"the limit is {limits.QUBITS}. Use fewer queries, a shorter horizon, or the 'law' "
            "back end, which has the same distribution."
        )


def grover_iterate(oracle: Oracle, state: State) -> State:
    """Q = -A S₀ A† S_good, which takes two queries."""
    unloaded = oracle.apply_inverse(state.at[1].multiply(-1))
    return -oracle.apply(unloaded.at[0, 0].multiply(-1))


def _prepared(oracle: Oracle) -> State:
    return oracle.apply(jnp.zeros((2, oracle.probabilities.size)).at[0, 0].set(1.0))


def _iterated(oracle: Oracle, state: State) -> State:
    state = grover_iterate(oracle, state)
    return state * lax.rsqrt((state**2).sum())  # Rounding would compound over many iterates.


def marked_chance(oracle: Oracle, iterates: ArrayLike) -> Float[Array, ""]:
    """The chance that the marked qubit of Q^k A|0⟩ reads 1."""
    state = lax.fori_loop(0, iterates, lambda _, state: _iterated(oracle, state), _prepared(oracle))
    return jnp.minimum((state[1] ** 2).sum(), 1.0)


def grover_powers(
    oracle: Oracle, size: ArrayLike, register: int
) -> Float[Array, "register 2 outcomes"]:
    """Q^k A|0⟩ for each register value k < size: what the controlled powers of Q leave."""
    require_fits(register, oracle.probabilities.size)
    start = _prepared(oracle)

    def step(power: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, powers = carry
        state = _iterated(oracle, state)
        return state, powers.at[power].set(state)

    branches = jnp.zeros((register, *start.shape)).at[0].set(start)
    _, branches = lax.fori_loop(1, size, step, (start, branches))
    return branches


def readout_law(
    branches: Float[Array, "register 2 outcomes"], window: Complex[Array, " register"]
) -> Float[Array, " register"]:
    """The law of the phase register, prepared in `window`, after the inverse Fourier transform."""
    amplitudes = jnp.fft.fft(window[:, None, None] * branches.astype(window.dtype), axis=0)
    mass = (amplitudes.real**2 + amplitudes.imag**2).sum(axis=(1, 2))
    return mass / mass.sum()


def outcome_law(oracle: Oracle, size: int, *, noise: ArrayLike = 0.0) -> Float[Array, " size"]:
    """The law of one circuit of canonical amplitude estimation, from its statevector.

    It is differentiable in the oracle's probabilities and values, at means of 0 and 1 too.

    Args:
        oracle: of a number.
        size: M, the number of values of the phase register.
        noise: the depolarising rate of each of the circuit's 2M - 1 queries.

    Returns:
        The probability of each readout y = 0 … M - 1, whose estimate is sin²(πy / M).

    Examples:
        >>> law = qb.quantum.outcome_law(qb.quantum.Oracle.bernoulli(0.2), 4)
        >>> print(*(f"{chance:.3f}" for chance in law))
        0.288 0.320 0.072 0.320
    """
    size = whole_number("The size of the phase register", size, 1, 2**62)
    require_unit("noise", noise)
    if oracle.values.ndim != 1:
        raise InputError("Amplitude estimation needs an oracle of numbers, not of vectors.")
    require_fits(size, oracle.probabilities.size)
    intact = (1 - jnp.asarray(noise, float)) ** (2 * size - 1)
    return intact * _compiled_law(oracle, size) + (1 - intact) / size


def _statevector_law(oracle: Oracle, size: int) -> Float[Array, " size"]:
    return readout_law(grover_powers(oracle, size, size), jnp.ones(size, complex))


def _polynomial_law(mean: Float[Array, ""], size: int) -> Float[Array, " size"]:
    """The same law without square roots, whose derivatives are infinite at 0.

    Q keeps the state in a plane. These are its coefficients on the unnormalised good and bad parts.
    """

    def step(pair: Array, _: None) -> tuple[Array, Array]:
        overlap = (1 - mean) * pair[0] - mean * pair[1]
        return jnp.stack([2 * overlap - pair[0], 2 * overlap + pair[1]]), pair

    spectrum = jnp.fft.fft(lax.scan(step, jnp.ones(2), length=size)[1], axis=0) / size
    power = spectrum.real**2 + spectrum.imag**2
    return (1 - mean) * power[:, 0] + mean * power[:, 1]


def _law_tangent(size: int, primals: tuple[Oracle], tangents: tuple[Oracle]) -> tuple[Array, Array]:
    tangent = jax.jvp(lambda oracle: _polynomial_law(oracle.mean, size), primals, tangents)[1]
    return _law(*primals, size), tangent


_law = jax.custom_jvp(_statevector_law, nondiff_argnums=(1,))
_law.defjvp(_law_tangent)
_compiled_law = jax.jit(_law, static_argnums=1)

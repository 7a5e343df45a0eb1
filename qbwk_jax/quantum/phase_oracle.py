"""Lemma 3's phase oracle, built from the arm's oracle by signal processing.

The grid's point u in [-½, ½]^d must get the phase πM⟨u, mean⟩. A query turns the marked qubit by
⟨u, outcome⟩ over a range, at whose ends it is cut off, and a polynomial makes the phase of that.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qbwk_jax.quantum import polynomials, signal_processing
from qbwk_jax.quantum.oracle import Oracle

SERIES_ERROR = 5e-4
_CUT_ERROR = 1e-3  # The length of the change in the state.
# The polynomial fails with a chance of up to 5 errors, and else moves the state by up to one more.
SPOILT = 8 * SERIES_ERROR + _CUT_ERROR


@functools.cache
def encoded_range(coordinates: int, size: int) -> float:
    """⟨u, outcome⟩ has at most the tails of a Gaussian with the variance d/12, so it may be cut."""
    spread = math.sqrt(coordinates / 12)
    scores = np.arange(100, 2000) / 100
    moved = math.pi * size * spread * 2 / scores * np.exp(-(scores**2) / 4)
    return min(coordinates / 2, spread * float(scores[(moved <= _CUT_ERROR).argmax()]))


def strength(coordinates: int, size: int) -> float:
    return math.pi * size * encoded_range(coordinates, size)


def queries(coordinates: int, size: int) -> int:
    return 2 * polynomials.phase_degree(strength(coordinates, size), SERIES_ERROR)


def by_formula(coordinates: int, size: int) -> int:
    """Two queries for each unit of a strength whose range is 3.5 standard deviations."""
    return size * math.ceil(2 * math.pi * min(coordinates / 2, math.sqrt(coordinates)))


def circuit_law(
    oracle: Oracle, size: int, degree: int | None = None
) -> tuple[Float[Array, "..."], Int[Array, ""]]:
    """The joint law of one circuit's readouts, from its statevector, and the queries that it made.

    Where the added qubits do not come back to 0, the readout is drawn at random.
    """
    count = oracle.values.shape[1]
    degree = queries(count, size) // 2 if degree is None else degree
    series = polynomials.phase_series(strength(count, size), SERIES_ERROR, degree)
    rotations = signal_processing.with_amplitude(jnp.asarray(series, complex))
    grid = np.stack(np.meshgrid(*[np.arange(size)] * count, indexing="ij"), -1).reshape(-1, count)

    def at(point: Float[Array, " coordinates"]) -> signal_processing.Applied:
        products = (oracle.values * point[None]).sum(axis=1) / encoded_range(count, size)
        turned = Oracle(oracle.probabilities, (1 - jnp.clip(products, -1, 1)) / 2)
        return signal_processing.applied(turned, rotations, 2 * degree)

    states, made = jax.vmap(at)(jnp.asarray((grid + 0.5) / size - 0.5))
    known = np.exp(0.5j * np.pi * grid.sum(axis=1))  # It moves the means to the middle half.
    amplitudes = (states[:, 0, 0, 0] * jnp.asarray(known, complex)).reshape([size] * count)
    law = jnp.abs(jnp.fft.fftn(amplitudes) / len(grid)) ** 2
    return law + (1 - law.sum()) / law.size, made[0]

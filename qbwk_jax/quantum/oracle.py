"""The classical and quantum oracles of Definitions 1 and 2, for any finite distribution."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base.errors import InputError, require_distribution, require_unit
from qbwk_jax.base.modules import Module
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.numerics.randomness import categorical

State = Float[Array, "2 outcomes"]


class Oracle(Module):
    """A random variable with values in [0, 1], or a vector of them.

    Measured at once it is the classical oracle, `sample`. Kept coherent it is the unitary
    W(O ⊗ I), `apply`, on an ancilla and an outcome register: O loads √P(ω)|ω⟩ and W turns the
    ancilla to |1⟩ with probability y(ω). The register |y(ω)⟩ is a function of ω, so it is
    computed and uncomputed inside W and needs no amplitudes.

    Args:
        probabilities: of each outcome.
        values: a number or a vector for each outcome.

    Examples:
        >>> float(qb.quantum.Oracle([0.5, 0.5], [0.25, 0.75]).mean)
        0.5
    """

    probabilities: Float[Array, " outcomes"]
    values: Float[Array, "outcomes *coordinates"]

    def __init__(self, probabilities: ArrayLike, values: ArrayLike) -> None:
        self.probabilities, self.values = as_float(probabilities), as_float(values)
        if self.values.ndim not in (1, 2) or self.values.shape[:1] != self.probabilities.shape:
            raise InputError(
                "An oracle needs one value, or one vector, for each probability, but the shapes "
                f"are {self.probabilities.shape} and {self.values.shape}."
            )
        require_distribution("probabilities", self.probabilities)
        require_unit("An oracle's values", self.values)

    @staticmethod
    def bernoulli(mean: ArrayLike) -> "Oracle":
        """The oracle of a coin.

        Args:
            mean: the chance of a 1.

        Returns:
            An oracle with the outcomes 0 and 1.
        """
        require_unit("A mean", mean)
        return Oracle(jnp.stack([1 - as_float(mean), as_float(mean)]), jnp.arange(2.0))

    @property
    def mean(self) -> Float[Array, " *coordinates"]:
        """Of the random variable."""
        return self._average(self.values)

    @property
    def angle(self) -> Float[Array, " *coordinates"]:
        """θ, where the mean is sin²θ. Both sides are summed, to stay exact near 1."""
        return jnp.arctan2(jnp.sqrt(self.mean), jnp.sqrt(self._average(1 - self.values)))

    def sample(self, key: PRNGKeyArray) -> Float[Array, " *coordinates"]:
        """One classical query.

        Args:
            key: for the draw.

        Returns:
            One outcome's value.
        """
        return self.values[categorical(key, self.probabilities)]

    def apply(self, state: State) -> State:
        """One coherent query.

        Args:
            state: real amplitudes, by ancilla and outcome.

        Returns:
            The amplitudes after the query.
        """
        return self._rotate(self._load(state), 1.0)

    def apply_inverse(self, state: State) -> State:
        """One coherent query to the inverse.

        Args:
            state: real amplitudes, by ancilla and outcome.

        Returns:
            The amplitudes after the query.
        """
        return self._load(self._rotate(state, -1.0))

    def _weights(self) -> Float[Array, " outcomes"]:
        return self.probabilities / self.probabilities.sum()

    def _average(self, values: Float[Array, "outcomes *rest"]) -> Float[Array, " *rest"]:
        return (values.T * jnp.broadcast_to(self._weights(), values.T.shape)).sum(axis=-1)

    def _load(self, state: State) -> State:
        """A reflection that swaps |0⟩ and Σ √P(ω)|ω⟩, and so is its own inverse."""
        # Reflecting about the sum, not the difference, avoids cancellation when P(0) is near 1.
        roots = _root(self._weights())[None]
        first = (state * roots).sum(axis=1, keepdims=True)
        rest = (first + state[:, :1]) / (1 + roots[:, :1]) * roots[:, 1:] - state[:, 1:]
        return jnp.concatenate([first, rest], axis=1)

    def _rotate(self, state: State, direction: float) -> State:
        cosine, sine = _root(1 - self.values), direction * _root(self.values)
        return jnp.stack([cosine * state[0] - sine * state[1], sine * state[0] + cosine * state[1]])


def _root(chance: Float[Array, " outcomes"]) -> Float[Array, " outcomes"]:
    """It stays far below rounding at 0, but not 0: so its square keeps the right slope there."""
    lifted = jnp.maximum(chance, float(jnp.finfo(chance.dtype).eps) ** 3)
    return jnp.sqrt(chance + lax.stop_gradient(lifted - chance))

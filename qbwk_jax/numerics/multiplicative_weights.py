"""The multiplicative weights method."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qbwk_jax.base.errors import InputError, require, require_non_negative, whole_number
from qbwk_jax.base.modules import Module
from qbwk_jax.numerics.arrays import Sum, as_float


class MultiplicativeWeights(Module):
    """Weights in proportion to (1 + step)^(Σ gains), as pure functions on a state.

    The state holds their logarithms as compensated sums, so they neither overflow nor stall.
    See [Arora, Hazan and Kale (2012)](https://doi.org/10.4086/toc.2012.v008a006).

    Args:
        step: ε. Below 0, the gains are losses.

    Examples:
        >>> hedge = qb.MultiplicativeWeights(step=1.0)
        >>> state = hedge.update(hedge.init(2), [2.0, 0.0])
        >>> round(float(hedge.weights(state)[0]), 3)
        0.8
    """

    step: Float[Array, ""]

    def __init__(self, step: ArrayLike) -> None:
        rule = "one finite number above -1"
        require("step", step, lambda x: np.isfinite(x) & (x > -1) & (x.ndim == 0), rule)
        self.step = as_float(step)

    def init(self, n: int) -> Sum:
        """Start with equal weights.

        Args:
            n: how many there are.

        Returns:
            The state.
        """
        return Sum.zeros(whole_number("n", n, 0, 2**31 - 1))

    def update(self, state: Sum, gains: ArrayLike, *, rounds: ArrayLike = 1) -> Sum:
        """Multiply each weight by (1 + step)^gain.

        Args:
            state: from `init` or `update`.
            gains: one for each weight.
            rounds: how many rounds have these gains.

        Returns:
            The next state.
        """
        if (gains := as_float(gains)).shape != state.high.shape:
            raise InputError(f"There are {state.high.size} weights, but gains is {gains.shape}.")
        require("gains", gains, np.isfinite, "finite")
        require_non_negative("rounds", rounds := as_float(rounds))
        # Without the choice XLA regroups the factors, whose rounding decides long seeded runs.
        return state.add(rounds * jnp.where(rounds > 0, jnp.log1p(self.step) * gains, 0.0))

    def weights(self, state: Sum) -> Float[Array, " n"]:
        """Give the weights.

        Args:
            state: from `init` or `update`.

        Returns:
            Weights that sum to 1.
        """
        logs = state.high - state.high.max(initial=-jnp.inf) + state.low
        raw = jnp.exp(logs - logs.max(initial=-jnp.inf))
        return raw / raw.sum()

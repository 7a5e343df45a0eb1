"""Arms that make a Poisson number of sales in a round, each with a known reward and costs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, concrete, require_non_negative, whole_number
from qbwk_jax.problems.outcomes import Means
from qbwk_jax.problems.table import Tabular

_TAIL = 1e-7  # Of the rounds, at most so many would sell more than is listed.
_LEAST_LISTED, _LISTED_IF_TRACED = 8, 64


class Poisson(Tabular):
    """A table of 0 to `most` sales. A policy needs outcomes in a known range."""

    rate: Float[Array, " arms"]
    each: Means
    most: int = eqx.field(static=True)

    @staticmethod
    def of(rate: Float[Array, " arms"], each: Means, most: int | None) -> "Poisson":
        """By default `most` is one below a power of two, so that it tells little of the rates."""
        require_non_negative("rate", rate)
        known = concrete(jax.lax.stop_gradient(rate))
        needed = None if known is None else _most_sales(float(known.max()))
        if most is None:
            listed = _LISTED_IF_TRACED if needed is None else 2 ** needed.bit_length()
            most = max(listed, _LEAST_LISTED) - 1
        most = whole_number("The most sales in a round", most, 1, limits.OUTCOMES - 1)
        if needed is not None and needed > most:
            raise InputError(f"These rates need most_sales to be at least {needed}, not {most}.")
        if needed is None:  # A rate that the table would cut off must not pass for a lower one.
            rate = jnp.where(rate + 4 * jnp.sqrt(rate) <= most, rate, jnp.nan)
        return Poisson(rate, each, most)

    @property
    def probabilities(self) -> Float[Array, "outcomes arms"]:
        """From the ratios of neighbours, summed from the mode, where large terms would cancel."""
        sales = jnp.arange(1, self.most + 1, dtype=self.rate.dtype)[:, None]
        steps = jnp.log(jnp.maximum(self.rate, 1e-30)[None] / sales)
        above = jnp.cumsum(jnp.minimum(steps, 0.0), axis=0)
        below = jax.lax.cumsum(steps - jnp.minimum(steps, 0.0), axis=0, reverse=True)
        return jnp.exp(jnp.pad(above, ((1, 0), (0, 0))) - jnp.pad(below, ((0, 1), (0, 0))))

    @property
    def values(self) -> Float[Array, "coordinates outcomes arms"]:
        return self.each[:, None] * jnp.arange(self.most + 1, dtype=self.each.dtype)[None, :, None]

    @property
    def counts(self) -> Int[Array, " arms"]:
        return jnp.full(self.rate.shape, self.most + 1, jnp.int32)

    def per_sale(self) -> Means:
        return self.each


def _most_sales(rate: float) -> int:
    sales = np.arange(1, int(min(rate, limits.OUTCOMES) + 8 * rate**0.5) + 20)
    logs = np.cumsum(np.log(max(rate, 1e-30) / sales)) - rate
    beyond = np.cumsum(np.exp(logs)[::-1])[::-1]
    return int(sales.size if rate > limits.OUTCOMES else (beyond > _TAIL).sum())

"""Means over seeds, with their standard errors."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from qbwk_jax.numerics.tails import Tail


class Mean(NamedTuple):
    value: np.ndarray
    se: np.ndarray  # NaN for a single seed.

    @staticmethod
    def of(samples: ArrayLike, axis: int = 0) -> "Mean":
        values = np.asarray(samples, np.float64)
        count, mean = values.shape[axis], values.mean(axis=axis)
        return Mean(
            mean,
            values.std(axis=axis, ddof=1) / count**0.5 if count > 1 else np.full_like(mean, np.nan),
        )


def regret_record(regrets: ArrayLike) -> dict[str, Any]:
    """The mean with its standard error, and the tail behind it."""
    mean, error = map(float, Mean.of(regrets))
    return {"regret": mean, "regret_se": error, **Tail.of(regrets).record()}

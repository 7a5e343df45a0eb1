"""What a mean over seeds hides: the median, the worst seed, and whether a few carry the mean."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from qbwk_jax.base.errors import TailWarning

_RUNAWAY = 20  # Times the median.
_CARRIED = 0.2  # The share of the mean that runaways must make up.
_NINTH_DECILE = 1.28  # Of a standard normal.


class Tail(NamedTuple):
    """Of the regrets of some seeds."""

    median: float
    worst: float
    worst_seed: int
    runaways: int
    heavy: bool  # The runaways carry the mean, so its standard error cannot be trusted.

    @staticmethod
    def of(regrets: ArrayLike) -> "Tail":
        """A runaway is over 20 times the median or, if that is near 0, the usual spread."""
        values = np.asarray(regrets, np.float64)
        low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
        usual = max(abs(median), (high - low) / (2 * _NINTH_DECILE))
        far = values - median > (_RUNAWAY - 1) * usual
        heavy = values.mean() - values[~far].mean() > _CARRIED * abs(values.mean())
        worst = int(values.argmax())
        return Tail(float(median), float(values[worst]), worst, int(far.sum()), bool(heavy))

    def record(self) -> dict[str, Any]:
        keys = "regret_median", "regret_worst", "worst_seed", "runaways", "heavy_tail"
        return dict(zip(keys, self, strict=True))


def warn_if_heavy(name: str, regrets: ArrayLike) -> Tail:
    tail, values = Tail.of(regrets), np.asarray(regrets, np.float64)
    if tail.heavy:
        warnings.warn(
            f"{name}: {tail.runaways:,} of {values.size:,} seeds carry the mean regret of "
            f"{values.mean():.4g}, so its standard error cannot be trusted. The median is "
            f"{tail.median:.4g}, and seed {tail.worst_seed} has {tail.worst:.4g}. Report the tail "
            "beside the mean, or run more seeds.",
            TailWarning,
            stacklevel=3,
        )
    return tail

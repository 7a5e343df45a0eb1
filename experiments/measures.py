"""Means, ratios and slopes over seeds, each with its standard error."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import qbwk_jax as qb


class Measure(NamedTuple):
    value: float
    se: float

    def __str__(self) -> str:
        if not self.se > 0:
            return f"{self.value:,.0f}" if abs(self.value) >= 100 else f"{self.value:.3g}"
        digits = min(max(1 - math.floor(math.log10(self.se * 3)), 0), 3)
        return f"{self.value:,.{digits}f} ± {self.se:,.{digits}f}"

    def over(self, other: "Measure") -> "Measure":
        """The ratio. Its error takes the two as independent, which shared seeds only improve."""
        ratio = self.value / other.value
        return Measure(ratio, math.hypot(self.se, ratio * other.se) / abs(other.value))


def mean(samples: Any) -> Measure:
    values = np.asarray(samples, np.float64)
    return Measure(values.mean(), values.std(ddof=1) / values.size**0.5)


def slope(x: Sequence[float], y: Sequence[Measure]) -> Measure:
    """Of log y against log x. The error comes from the scatter about the line."""
    logs = np.log(x), np.log([max(measure.value, 1e-12) for measure in y])
    fit, covariance = np.polyfit(*logs, 1, cov=True)
    return Measure(fit[0], covariance[0, 0] ** 0.5)


def sweep(problem: qb.Problem, policy: qb.Policy, horizon: int, seeds: int, **more: Any) -> qb.Run:
    """`qb.sweep` at one chunk size, so that all experiments share their compilations."""
    return qb.sweep(problem, policy, horizon, seeds, chunk_size=64, **more)


def regret(
    problem: qb.Problem, policy: qb.Policy, horizon: int, seeds: int, **more: Any
) -> Measure:
    return mean(sweep(problem, policy, horizon, seeds, **more).regret)

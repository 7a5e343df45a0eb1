"""Means over seeds, with their standard errors."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from qbwk_jax.base.display import number
from qbwk_jax.numerics.tails import Tail
from qbwk_jax.problems.kinds import SOFT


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


def interval(mean: float, se: float, seeds: int) -> tuple[float, float]:
    """Student's 95% interval. It is NaN for a single seed."""
    from scipy import special  # Other commands should not wait for it.

    reach = float(special.stdtrit(seeds - 1, 0.975)) * se
    return mean - reach, mean + reach


def differences(
    regrets: Mapping[str, Any], baseline: str | None = None
) -> Iterator[dict[str, Any]]:
    """Of each pair of policies, or of each less the `baseline`, on the seeds that both have."""
    pairs = itertools.combinations(regrets, 2)
    for pair in pairs if baseline is None else itertools.product(regrets, [baseline]):
        if pair[0] == pair[1] or pair[1] not in regrets:
            continue
        first, second = (np.asarray(regrets[name], float) for name in pair)
        seeds = min(first.size, second.size)
        value, se = map(float, Mean.of(first[:seeds] - second[:seeds]))
        lower, upper = interval(value, se, seeds)
        yield {
            "policy": pair[0],
            "minus": pair[1],
            "difference": value,
            "difference_se": se,
            "lower": lower,
            "upper": upper,
        }


def violation_record(names: Sequence[str], kinds: Sequence[str], violation: Any) -> dict[str, Any]:
    """The mean of each average's and floor's, from that of each seed and resource."""
    means = zip(names, kinds, np.mean(violation, axis=0, dtype=float).tolist(), strict=False)
    found = {name: mean for name, kind, mean in means if kind in SOFT}
    return {"violation": found} if found else {}


def violations(record: Mapping[str, Any]) -> dict[str, float]:
    """As columns of a table."""
    return {f"violation of {name}": x for name, x in record.get("violation", {}).items()}


def violation_in_words(record: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {number(x)}" for name, x in record.get("violation", {}).items())

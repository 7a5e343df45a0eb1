"""The weights of a log whose arms were not chosen evenly, and how many rows they are worth."""

import warnings
from collections.abc import Sequence

import numpy as np

from qbwk_jax.base.errors import InputWarning

_FEW_ROWS = 100


def inverse_weights(propensity: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """In proportion to 1 / propensity within each group, and at most 1, so that none overflows."""
    least = np.ones(groups.max() + 1)
    np.minimum.at(least, groups, propensity)
    return least[groups] / propensity


def effective_rows(
    weights: np.ndarray, groups: np.ndarray, pulls: np.ndarray | float = 1.0
) -> np.ndarray:
    """As many unweighted pulls would give each group's mean as precisely (Kish, 1965)."""
    return np.bincount(groups, weights * pulls) ** 2 / np.bincount(groups, weights**2 * pulls)


def warn_if_dominated(names: Sequence[str], effective: np.ndarray, rows: np.ndarray) -> None:
    dominated = (10 * effective < rows) | ((2 * effective < rows) & (effective < _FEW_ROWS))
    if not dominated.any():
        return
    worst = sorted(np.flatnonzero(dominated).tolist(), key=lambda index: effective[index])
    shown = (f"'{names[i]}' ({effective[i]:,.1f} of {rows[i]:,.0f})" for i in worst[:5])
    more = f" and {len(worst) - 5:,} more" if len(worst) > 5 else ""
    warnings.warn(
        "A few rows with a small propensity carry these means, so they are uncertain. The "
        f"effective numbers of rows are: {', '.join(shown)}{more}.",
        InputWarning,
        stacklevel=4,
    )

"""A check that an estimator's intervals are honest, and that it pays for them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax.base.errors import InputError
from qbwk_jax.checks.rules import pure_result
from qbwk_jax.learners.intervals import ClassicalEstimator
from qbwk_jax.quantum.estimator import Estimate, QuantumEstimator, checked_estimate
from qbwk_jax.quantum.oracle import Oracle

_MEANS = np.array([0.0, 0.004, 0.11, 0.25, 0.37, 0.5, 0.83, 0.996, 1.0])
_QUERIES = np.array([1, 20, 400, 2000, 10_000])
_FAILURE, _SEEDS = 0.05, 256
# A sound estimator misses more often than this in fewer than one check of 100,000.
_MOST_MISSES = _FAILURE + 6 * math.sqrt(_FAILURE * (1 - _FAILURE) / _SEEDS)
_HEISENBERG = 0.5  # No interval on the angle is narrower than about π / queries.
_MOST_MISJUDGED = 4.0


def check_estimator(estimator: QuantumEstimator | ClassicalEstimator) -> None:
    """Check an estimator on coins from 0 to 1, with 1 to 10,000 queries.

    It must trace, be a pure function of its arguments, and keep within its queries. Its intervals
    must miss no more often than asked, and narrow with the queries, though no faster than physics
    allows. A quantum one's `radius` must be near the truth.

    Args:
        estimator: the one to check.

    Raises:
        InputError: naming the rule that is broken, and what to change.
    """
    if not isinstance(estimator, QuantumEstimator | ClassicalEstimator):
        raise InputError(
            "An estimator must be an instance of a subclass of qb.quantum.QuantumEstimator or of "
            "qb.ClassicalEstimator."
        )
    name = type(estimator).__name__
    found = _trials(estimator)
    _require_well_formed(name, found)
    missed = ((found.lower > _MEANS[:, None] + 1e-6) | (found.upper < _MEANS[:, None] - 1e-6)).mean(
        -1
    )
    if missed.max() > _MOST_MISSES:
        at, mean = np.unravel_index(missed.argmax(), missed.shape)
        raise InputError(
            f"With {_QUERIES[at]:,} queries, {name}'s interval misses a mean of {_MEANS[mean]:g} "
            f"in {missed.max():.0%} of trials, at a failure rate of {_FAILURE:.0%}. Widen it. If "
            "it is built in stages, they must share the failure rate."
        )
    on_angle = np.arcsin(np.sqrt(found.upper.clip(0, 1))) - np.arcsin(
        np.sqrt(found.lower.clip(0, 1))
    )
    _require_fair_widths(estimator, np.median(on_angle[:, 2:-2], axis=(1, 2)) / 2)


def _trials(estimator: Any) -> Any:
    """An `Estimate` of NumPy arrays, by the number of queries, the mean and the seed."""

    def one(queries: Any, mean: jax.Array, key: jax.Array) -> Estimate:
        found = estimator.estimate(Oracle.bernoulli(mean), queries, jnp.asarray(_FAILURE), key)
        return checked_estimate(estimator, found)

    def every(key: jax.Array) -> Estimate:
        grids = np.meshgrid(_QUERIES, _MEANS, np.arange(_SEEDS), indexing="ij")
        queries, means = (jnp.asarray(part.ravel()) for part in grids[:2])
        found = jax.vmap(one)(queries.astype(jnp.int32), means, jax.random.split(key, means.size))
        return jax.tree.map(lambda part: part.reshape(grids[0].shape), found)

    if getattr(estimator, "backend", "law") != "law":
        raise InputError("Check the estimator with backend='law', which has the same distribution.")
    found = pure_result(f"{type(estimator).__name__}.estimate", every, jax.random.key(0))
    return jax.tree.map(lambda part: np.asarray(part, float), found)


def _require_well_formed(name: str, found: Any) -> None:
    ordered = (found.lower <= found.value + 1e-6) & (found.value <= found.upper + 1e-6)
    rules = {
        "gives a NaN. Where it can tell nothing, return the interval from 0 to 1": ~np.isnan(
            np.stack(found)
        ).any(axis=0),
        "breaks lower ≤ value ≤ upper. Return them in the order value, lower, upper": ordered,
        "takes more queries than it was given. Stop before a circuit that it cannot pay for": (
            found.queries <= _QUERIES[:, None, None]
        ),
    }
    for fault, kept in rules.items():
        if not kept.all():
            at, mean, _ = np.argwhere(~kept)[0]
            raise InputError(
                f"With {_QUERIES[at]:,} queries on a mean of {_MEANS[mean]:g}, {name} {fault}."
            )


def _require_fair_widths(estimator: Any, radii: np.ndarray) -> None:
    name, most = type(estimator).__name__, int(_QUERIES[-1])
    if radii[-1] > 0.8 * radii[1]:
        raise InputError(f"{name}'s interval hardly narrows as its queries grow. Let it use them.")
    if (radii * _QUERIES < _HEISENBERG).any():
        raise InputError(
            f"{name}'s interval is narrower than any measurement allows with so few queries. It "
            "must read the oracle only by measuring, as with count_ones, and never its `mean`."
        )
    if isinstance(estimator, QuantumEstimator) and estimator.is_ideal:
        said = float(estimator.radius(jnp.int32(most), jnp.asarray(_FAILURE)))
        if not 1 / _MOST_MISJUDGED <= said / radii[-1] <= _MOST_MISJUDGED:
            raise InputError(
                f"With {most:,} queries and a failure rate of {_FAILURE}, {name}'s interval on the "
                f"angle has a half-width of about {radii[-1]:.2g}, but its `radius` says "
                f"{said:.2g}. Policies choose circuits' lengths by it, so define radius(queries, "
                "failure)."
            )

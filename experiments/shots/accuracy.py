"""Grover iterates times the amplitude's error at 95%, beside csAE's and ChebAE's figures."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import qbwk_jax as qb
from experiments.report import Report
from qbwk_jax.learners.shot_filter import Gaussian, best_length, slope_at

QUERIES, SAMPLES = 2**14 - 1, 16
# From the public notebooks of unitaryfoundation/csAE.
PUBLISHED = {"csAE": 4.35, "ChebAE": 3.07}
Method = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


def by_interval(estimator: qb.Shots | qb.TaperedQAE | qb.CanonicalQAE) -> Method:
    def estimate(mean: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = estimator.estimate(qb.quantum.Oracle.bernoulli(mean), QUERIES, 0.05, key)
        return found.value, found.queries

    return estimate


def by_posterior(mean: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What `q-shots` does with one arm, at its depth for T = 1e5."""
    shots, angle = qb.Shots(), jnp.arcsin(jnp.sqrt(mean))
    start = (jax.random.bernoulli(key, mean, (SAMPLES,)).sum() + 0.75)[None] / (SAMPLES + 1.5)

    def shoot(state: tuple[Gaussian, jax.Array]) -> tuple[Gaussian, jax.Array]:
        gaussian, used = state
        length = best_length(gaussian.mean, gaussian.spread, 0.22, QUERIES - used)[0]
        own = jax.random.fold_in(key, used.astype(int))
        one = jax.random.bernoulli(own, shots.chance(angle, length)).astype(float)
        return gaussian.absorb(shots, jnp.int32(0), length, jnp.ones(()), one), used + length

    prior = Gaussian(start, (slope_at(start) / 2 / (SAMPLES + 2) ** 0.5)[:, None])
    end, used = lax.while_loop(
        lambda s: s[1] < 0.95 * QUERIES, shoot, (prior, jnp.float32(SAMPLES))
    )
    return end.mean[0], used


def run(report: Report) -> None:
    methods = {
        "the posterior of `q-shots`": (by_posterior, "no", "no"),
        "`shots`": (by_interval(qb.Shots()), "no", "yes"),
        "`tapered`": (by_interval(qb.TaperedQAE()), "yes", "yes"),
        "`canonical`": (by_interval(qb.CanonicalQAE()), "yes", "yes"),
    }
    keys, rows = jax.random.split(jax.random.key(0), report.size(4096, 64)), []
    for name in list(methods)[: report.size(4, 1)]:
        (method, *traits), constants = methods[name], []
        batched = jax.jit(jax.vmap(method, (None, 0)))
        for amplitude in np.arange(1, 10) / 10:
            values, queries = batched(jnp.float32(amplitude**2), keys)
            error = np.quantile(np.abs(np.sqrt(values) - amplitude), 0.95)
            constants.append(error * np.mean(queries) / 2)
        rows.append([name, *traits, f"{constants[4]:.2f}", f"{max(constants):.2f}"])
    rows += [[f"{name}, published", "no", "", "", value] for name, value in PUBLISHED.items()]
    header = [
        "method",
        "phase register",
        "proved interval",
        "at an amplitude of 0.5",
        "at the worst",
    ]
    report.table("accuracy", header, rows)

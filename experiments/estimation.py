"""Lemmas 1 and 2: error against queries, and each estimator's constant."""

import math

import jax
import numpy as np

import qbwk_jax as qb
from experiments.drawing import finish, legends, line, panels
from experiments.measures import Measure, mean, slope
from experiments.report import Report

ESTIMATORS = {
    "Hoeffding": qb.Hoeffding(),
    "Bernstein": qb.Bernstein(),
    "Clopper-Pearson": qb.ClopperPearson(),
    "canonical": qb.CanonicalQAE(),
    "tapered": qb.TaperedQAE(),
    "shots": qb.Shots(),
}
FAILURES = (1e-2, 1e-6, 1e-12)
MEAN = 0.3


def estimates(
    name: str, coin: float, queries: int, failure: float, seeds: int
) -> qb.quantum.Estimate:
    oracle, keys = qb.quantum.Oracle.bernoulli(coin), jax.random.split(jax.random.key(0), seeds)
    return jax.vmap(lambda key: ESTIMATORS[name].estimate(oracle, queries, failure, key))(keys)


def half_width(estimate: qb.quantum.Estimate) -> Measure:
    return mean((estimate.upper - estimate.lower) / 2)


def constant(name: str, failure: float, seeds: int) -> str:
    """C1 = queries · half-width / ln(1 / failure), at the hardest mean."""
    found = estimates(name, 0.5, 2**16, failure, seeds)
    return f"{half_width(found).value * int(found.queries[0]) / -math.log(failure):.2f}"


def run(report: Report) -> None:
    counts = [2**power for power in report.size(range(8, 21, 2), range(8, 11))]
    seeds, rows = report.size(512, 16), []
    figure, (left, right) = panels(2)
    for look, name in enumerate(report.size(list(ESTIMATORS), ["Bernstein", "tapered"])):
        found = [estimates(name, MEAN, count, 1e-6, seeds) for count in counts]
        errors = [mean(np.abs(estimate.value - MEAN)) for estimate in found]
        widths, quantum = [half_width(estimate) for estimate in found], name.islower()
        if (
            quantum or name == "Bernstein"
        ):  # All classical intervals lie around the same sample mean.
            line(left, counts, errors, name if quantum else "sample mean", look, quantum)
        line(right, counts, widths, name, look, quantum)
        constants = [constant(name, failure, seeds) if quantum else "" for failure in FAILURES]
        slopes = [slope(counts[-5:], y[-5:]) for y in (errors, widths)]
        rows.append([name, *slopes, f"{widths[len(counts) // 3].value:.3g}", *constants])
    finish(left, "Error of the estimate", "queries N", "mean absolute error")
    finish(right, "Interval at a failure rate of $10^{-6}$", "queries N", "half-width")
    legends(figure)
    report.figure("estimation", figure)
    header = ["estimator", "slope of error", "slope of width", "half-width at 4,096"]
    header += ["C1, f = 1e-2", "1e-6", "1e-12"]
    report.table("estimation", header, rows)

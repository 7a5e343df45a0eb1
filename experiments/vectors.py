"""Lemma 3: the √d estimator against the coordinatewise one."""

import equinox as eqx
import jax
import jax.numpy as jnp

import qbwk_jax as qb
from experiments.drawing import finish, legends, line, panels
from experiments.measures import mean, slope
from experiments.report import Report

ESTIMATORS = {
    "coordinatewise, tapered": qb.quantum.Coordinatewise(qb.TaperedQAE()),
    "coordinatewise, canonical": qb.quantum.Coordinatewise(qb.CanonicalQAE()),
    "√d algorithm": qb.quantum.Multivariate(),
    "√d algorithm, by formula": qb.quantum.Multivariate(formula=True),
}


def run(report: Report) -> None:
    dimensions, rows = report.size([4, 16, 64, 256, 1024, 4096], [2, 3, 4]), []
    figure, (axes,) = panels(size=(5.4, 3.8))
    for look, name in enumerate(report.size(list(ESTIMATORS), ["√d algorithm"])):
        costs = []
        for size in dimensions:
            values = jax.random.uniform(jax.random.key(0), (8, size))
            oracle = qb.quantum.Oracle(jnp.full(8, 1 / 8), values)
            found = eqx.filter_jit(ESTIMATORS[name].estimate)(
                oracle, 2**16 * size, 1e-6, jax.random.key(1)
            )
            costs.append(mean((found.upper - found.lower) / 2 * found.queries))
        line(axes, dimensions, costs, name, look, quantum=True)
        rows.append([name, slope(dimensions, costs), costs[0], costs[-1]])
    finish(axes, "The cost of a given accuracy", "coordinates d", "queries × half-width")
    legends(figure)
    report.figure("vectors", figure)
    ends = [f"queries × half-width, d = {dimensions[0]}", f"d = {dimensions[-1]:,}"]
    report.table("vectors", ["estimator", "slope in d", *ends], rows)

"""How often a slope's 95% interval holds the truth, over random problems and keys."""

import functools

import jax
import numpy as np

import qbwk_jax as qb
from experiments.report import Report
from qbwk_jax.sensitivity.gradients import Gradient

CASES = [  # The policy, the horizon, ρ and the number of resources.
    ("q-primal-dual", 2000, None, 1),
    ("thompson", 600, None, 1),
    ("q-shots", 600, None, 1),
    ("thompson", 10**5, 0.2, 0),
]
METHODS = ("smoothing", "blend")


def problem_of(key: jax.Array, resources: int, horizon: int) -> qb.Problem:
    """Without a resource, the gaps are those that take a good part of the horizon to tell."""
    if resources:
        return qb.random_problem(key, 3, resources, 0.3)
    return qb.Problem.bernoulli(0.4 + 20 / horizon**0.5 * jax.random.uniform(key, (4,)))


def hits(problem: qb.Problem, policy: qb.Policy, horizon: int, key: jax.Array) -> np.ndarray:
    """By method and slope. The truth is the unbiased score, from 32 times the seeds."""
    gradient = functools.partial(qb.regret_gradient, problem, policy, horizon)
    exact, *keys = jax.random.split(key, 5)
    truth = gradient(exact, 8192, method="score")

    def inside(found: Gradient) -> np.ndarray:
        error = np.hypot(found.problem_se.outcomes.mean, truth.problem_se.outcomes.mean)
        return np.abs(found.problem.outcomes.mean - truth.problem.outcomes.mean) <= 1.96 * error

    found = [[inside(gradient(own, 256, method=method)) for own in keys] for method in METHODS]
    return np.reshape(found, (len(METHODS), -1))


def run(report: Report) -> None:
    if report.quick:  # It is slow to compile, and the tests count hits against exact slopes.
        return
    rows = []
    for index, (name, horizon, batch, resources) in enumerate(CASES):
        policy, keys = qb.policy(name, batch=batch), jax.random.split(jax.random.key(index), (8, 2))
        found = np.hstack(
            [hits(problem_of(a, resources, horizon), policy, horizon, b) for a, b in keys]
        )
        case = [f"`{name}`", f"{horizon:,}" + " in blocks" * bool(batch), resources, found.shape[1]]
        rows.append([*case, *(f"{share:.1%}" for share in found.mean(axis=1))])
        print(*rows[-1], flush=True)
    report.table("slope-coverage", ["policy", "T", "resources", "intervals", *METHODS], rows)

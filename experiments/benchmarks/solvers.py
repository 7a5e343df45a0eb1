"""The LP solvers on random 10 × 4 problems, beside linrax, MPAX and HiGHS."""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, seconds
from experiments.report import Report

BUDGET = np.array([1, 0.45, 0.45, 0.45])
Solve = Callable[[Array, Array], tuple[Array, Array]]  # To the value, and whether it converged.


def ours(solver: qb.lp.Simplex | qb.lp.MirrorDescent) -> Solve:
    def solve(reward: Array, cost: Array) -> tuple[Array, Array]:
        solution = solver.solve(reward, cost, BUDGET)
        return solution.value, solution.converged

    return solve


def by_linrax(linrax: ModuleType, reward: Array, cost: Array) -> tuple[Array, Array]:
    step, kind = linrax.linprog(-reward, cost, jnp.asarray(BUDGET))
    return reward @ step.x, kind.success


def by_mpax(reward: Array, cost: Array) -> tuple[Array, Array]:
    import mpax

    none, bounds = (jnp.zeros((0, 10)), jnp.zeros(0)), (jnp.zeros(10), jnp.full(10, jnp.inf))
    program = mpax.create_lp(
        -reward, *none, -cost, -jnp.asarray(BUDGET), *bounds, use_sparse_matrix=False
    )
    result = mpax.r2HPDHG(eps_abs=1e-4, eps_rel=1e-4, iteration_limit=20_000).optimize(program)
    optimal = result.termination_status == mpax.utils.TerminationStatus.OPTIMAL
    return reward @ result.primal_solution, optimal


def by_highs(reward: np.ndarray, cost: np.ndarray) -> None:
    import highspy

    highs = highspy.Highs()
    highs.silent()
    highs.addCols(10, -reward, np.zeros(10), np.full(10, np.inf), 0, [], [], [])
    starts, columns = np.arange(0, 40, 10), np.tile(np.arange(10), 4)
    highs.addRows(4, np.full(4, -np.inf), BUDGET, 40, starts, columns, cost.ravel())
    highs.run()


def measured(count: int, rivals: bool) -> list[list[str]]:
    means = np.random.default_rng(0).uniform(0.05, 0.95, (count, 4, 10))
    rewards, costs = means[:, 0].copy(), means
    costs[:, 0] = 1
    optima = [-linprog(-r, c, BUDGET).fun for r, c in zip(rewards, costs, strict=True)]
    solvers = {"`Simplex`": ours(qb.lp.Simplex())}
    if rivals:
        import linrax  # It makes arrays as it loads, so not inside a trace.

        descent = ours(qb.lp.MirrorDescent(1e-4))
        solvers |= {
            "linrax": functools.partial(by_linrax, linrax),
            "`MirrorDescent`, 1e-4": descent,
            "MPAX, 1e-4": by_mpax,
        }
    rows = []
    for name, solve in solvers.items():
        batched = jax.jit(jax.vmap(solve))
        values, converged = batched(rewards, costs)
        timings = {}
        # A batch waits for its slowest LP, so each solver gets the batch size that suits it.
        for size in (32, 256, count) if rivals else (count,):
            parts = [
                jax.device_put((rewards[i : i + size], costs[i : i + size]))
                for i in range(0, count, size)
            ]
            timings[size] = seconds(lambda f=batched, parts=parts: [f(*part) for part in parts], 3)
        size, error = min(timings, key=timings.get), np.abs(values - np.array(optima)).max()
        quality = [f"{float(np.mean(converged)):.1%}", f"{error:.0e}"]
        rows.append([name, f"{1e6 * timings[size] / count:,.1f}", str(size), *quality])
    if rivals:
        taken = seconds(lambda: list(map(by_highs, rewards, costs)), 2)
        rows.append(["HiGHS, through highspy", f"{1e6 * taken / count:,.1f}", "1", "", ""])
    return rows


def run(report: Report) -> None:
    rows = isolated(measured, report.size(2048, 16), not report.quick)
    header = ["solver", "µs for an LP", "best batch", "converged", "worst error of the value"]
    report.table("solvers", header, rows)

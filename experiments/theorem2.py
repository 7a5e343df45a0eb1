"""Lemma 4 and Theorem 2: the game solvers' counted queries against m + d and against ε_LP."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import qbwk_jax as qb
from experiments.drawing import finish, legends, line, panels
from experiments.measures import Measure, mean, slope
from experiments.report import Report

SAMPLERS = {
    "game": qb.quantum.ClassicalGibbs(),
    "quantum-game": qb.quantum.HintedGibbs(),
    "quantum-game-multi": qb.quantum.MultiGibbs(),
    "quantum-game-uniform": qb.quantum.UniformGibbs(),
    "quantum-game-formula": qb.quantum.HintedGibbs(formula=True),
}


def solutions(solver: qb.lp.Game, size: int, seeds: int) -> qb.lp.Solution:
    """Solve random bandit LPs, with as many arms as rows and time as one of the rows."""

    def solve(seed: int) -> qb.lp.Solution:
        problem_key, key = jax.random.split(jax.random.key(seed))
        means = jax.random.uniform(problem_key, (size // 2, size // 2), minval=0.05, maxval=0.95)
        budget = jnp.full(size // 2, 0.45).at[0].set(1.0)
        return jax.device_get(solver.solve(means[0], means.at[0].set(1.0), budget, key=key))

    with ThreadPoolExecutor(2) as pool:
        return jax.tree.map(lambda *parts: np.stack(parts), *pool.map(solve, range(seeds)))


def per_iteration(found: list[qb.lp.Solution]) -> list[Measure]:
    return [mean(solved.queries / np.maximum(solved.iterations, 1)) for solved in found]


def crossing(sizes: list[int], classical: list[Measure], quantum: list[Measure]) -> str:
    """Where the two fitted power laws meet."""
    ratios = [ours.value / theirs.value for ours, theirs in zip(quantum, classical, strict=True)]
    gradient, level = np.polyfit(np.log10(sizes), np.log10(ratios), 1)
    return f"about 1e{round(-level / gradient)}" if gradient < 0 else "never"


def run(report: Report) -> None:
    sizes, seeds = report.size([16, 64, 256, 1024, 4096], [8, 8, 10]), report.size(4, 2)
    accuracies = report.size([0.16, 0.11, 0.08, 0.056, 0.04, 0.028, 0.02], [0.3, 0.2, 0.1])
    figure, axes = panels(3, size=(4.0, 3.6))
    rows, totals = [], {}
    for look, name in enumerate(report.size(list(SAMPLERS), ["game"])):
        sampler, quantum = SAMPLERS[name], name != "game"
        solved = [solutions(qb.lp.Game(0.05, sampler=sampler), size, seeds) for size in sizes]
        # A quantum iteration costs more as its game goes on, and larger LPs take longer games.
        early = qb.lp.Game(1e-3, sampler=sampler, max_iterations=10_000)
        each = per_iteration([solutions(early, size, seeds) for size in sizes])
        totals[name] = [mean(s.queries) for s in solved]
        finer = [solutions(qb.lp.Game(eps, sampler=sampler), sizes[1], seeds) for eps in accuracies]
        by_accuracy, inverse = [mean(s.queries) for s in finer], [1 / eps for eps in accuracies]
        for panel, x, y in zip(
            axes, (sizes, sizes, inverse), (each, totals[name], by_accuracy), strict=True
        ):
            line(panel, x, y, name, look, quantum)
        failed = sum(int((~s.converged).sum()) for s in solved + finer)
        meets = crossing(sizes, totals["game"], totals[name]) if quantum else ""
        slopes = [slope(sizes, y) for y in (each, per_iteration(solved), totals[name])]
        slopes.append(slope(inverse, by_accuracy))
        rows.append([f"`{name}`", *slopes, f"{totals[name][-1].value:.1e}", meets, failed])
    accuracy = r"$\epsilon_\mathrm{LP}$"
    finish(axes[0], "One of the first 10,000 iterations", "m + d", "matrix queries")
    finish(axes[1], f"One LP, {accuracy} = 0.05", "m + d", "matrix queries")
    finish(axes[2], f"One LP, m + d = {sizes[1]}", f"1 / {accuracy}", "matrix queries")
    legends(figure)
    report.figure("theorem2", figure)
    header = ["solver", "slope in m + d: early iteration", "mean iteration", "one LP"]
    header += ["slope in 1/ε_LP"]
    header += [f"queries at {sizes[-1]:,}", "crosses `game` at m + d", "unconverged"]
    report.table("theorem2", header, rows)

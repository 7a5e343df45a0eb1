"""How time and memory grow with cores, seeds, horizon, workers and gradients."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, peak_gigabytes, seconds
from experiments.benchmarks.rounds import ten_arms, timed
from experiments.report import Report

NAME = "q-primal-dual"


def swept(horizon: int, seeds: int) -> tuple[float, float]:
    """Seconds without compilation, and peak memory."""
    problem, policy = ten_arms(), qb.policy(NAME)
    qb.sweep(problem, policy, 10, min(seeds, 1024))
    return seconds(lambda: qb.sweep(problem, policy, horizon, seeds)), peak_gigabytes()


def whole_sweep(seeds: int, stored: bool, workers: int | None) -> float:
    """Seconds with imports and compilation, which workers must repeat."""
    grid = {
        "instances": {"ten": ten_arms()},
        "policies": [NAME],
        "horizons": [10**4],
        "seeds": seeds,
    }
    if not stored:
        return seconds(lambda: qb.sweep(ten_arms(), qb.policy(NAME), 10**4, seeds))
    with tempfile.TemporaryDirectory() as folder:
        return seconds(lambda: qb.sweep_grid(grid, folder, workers=workers).close())


def gradient_cost(arms: int, horizon: int, method: str) -> tuple[float, float]:
    """The time of a gradient in every mean, budget and setting over that of the value; memory."""
    arguments = qb.random_problem(jax.random.key(0), arms, 3), qb.policy(NAME)

    def value(problem: qb.Problem, policy: qb.Policy, rounds: int) -> jax.Array:
        return qb.expected_regret(problem, policy, rounds, jax.random.key(1), 256, method=method)

    def time_of(function: Callable[..., Any]) -> float:
        jax.block_until_ready(function(*arguments, 10))
        return seconds(lambda: function(*arguments, horizon))

    return time_of(jax.grad(value, (0, 1))) / time_of(value), peak_gigabytes()


def hardware_over_its_run() -> float:
    """The first of the four timings compiles."""
    arguments = qb.load("close-rewards"), qb.policy("q-shots"), 10**10, 256
    return seconds(lambda: qb.hardware(*arguments), 4) / seconds(lambda: qb.sweep(*arguments), 4)


def command(*words: str) -> float:
    line = [sys.executable, "-m", "qbwk_jax.cli.main", *words]
    return seconds(lambda: subprocess.run(line, check=True, capture_output=True))


def first_command() -> float:
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    *words, figure = next(line for line in readme.splitlines() if line.startswith("qbwk ")).split()
    with tempfile.TemporaryDirectory() as folder:
        return command(*words[1:], str(Path(folder, figure)))


def run(report: Report) -> None:
    def both(function: Callable[..., Any], *arguments: Any) -> Any:
        return isolated(function, *arguments, cores=2)

    rows = [["`qbwk --help`", f"{both(command, '--help'):.1f} s"]]
    if not report.quick:
        base, memory = both(swept, 1000, 10**5)
        many, most = both(swept, 1000, 10**6)
        longer = both(swept, 10**4, 10**5)[0]
        minute = round(10**5 * 60 / longer)
        # The store's share is smaller than the noise of one timing, so the two take turns.
        turns = [[both(whole_sweep, minute, kept, None) for kept in (False, True)] for _ in (1, 2)]
        (alone, stored), shared = map(min, *turns), both(whole_sweep, minute, True, 2)
        rows += [
            *(
                [f"compiling `{name}`", f"{both(timed, name, 10, 256)[1]:.1f} s"]
                for name in (NAME, "primal-dual")
            ),
            ["the README's first command", f"{both(first_command):.0f} s"],
            [
                "`qbwk run pricing`, compilation included",
                f"{both(command, 'run', 'pricing'):.0f} s",
            ],
            ["speed on two cores over one", f"{isolated(swept, 1000, 10**5)[0] / base:.2f}×"],
            ["100,000 seeds at T = 1,000", f"{base:.1f} s, {memory:.2f} GB"],
            ["ten times the seeds", f"{many / base:.1f}× the time, {most:.2f} GB"],
            ["ten times the horizon", f"{longer / base:.1f}× the time"],
            [f"a sweep of {alone:.0f} s, into a store", f"{stored / alone - 1:+.0%}"],
            ["the same, on two Dask workers", f"{shared / alone - 1:+.0%}"],
            [
                "`qb.hardware`, over the sweep that it describes",
                f"{both(hardware_over_its_run):.2f}×",
            ],
        ]
        for case in ((10, 10**5, "score"), (10, 10**5, "blend"), (100, 10**4, "score")):
            ratio, memory = both(gradient_cost, *case)
            label = "full gradient: {} arms, T = {:,}, {}".format(*case)
            rows.append([label, f"{ratio:.1f}× a forward run, {memory:.2f} GB"])
    report.table("scaling", ["on two cores", "result"], rows)

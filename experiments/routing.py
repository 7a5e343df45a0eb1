"""Reward against budget on two public tables of requests, with and without their contexts."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

import qbwk_jax as qb
from experiments.data import public_file
from experiments.drawing import finish, legends, line, panels
from experiments.measures import mean
from experiments.report import Report

HORIZON, SEEDS = 10**6, 16


class Table(NamedTuple):
    file: str
    context: str
    budgets: Sequence[float]
    resource: str
    load: Callable[..., qb.Problem]  # Given the rows, and the context if it is to be seen.


def _by_price(rows: pd.DataFrame, **context: Any) -> qb.Problem:
    return qb.load(rows, reward="reward_{arm}", budget={"cost_{arm}": 1.0}, **context)


def _by_calls(rows: pd.DataFrame, **context: Any) -> qb.Problem:
    rows = rows.assign(calls_mixtral=0, calls_gpt4=1)
    return qb.load(rows, reward="correct_{arm}", budget={"calls_{arm}": 1.0}, **context)


TABLES = (
    Table("llm-routing", "source", (1.5e-5, 5e-5, 2.34e-4, 1e-3), "dollars", _by_price),
    Table("mmlu-routing", "subject", (0.1, 0.3, 0.5, 0.8), "calls of GPT-4", _by_calls),
)


def earned(problem: qb.Problem, name: str) -> Any:
    """The reward of a round, by way of the regret, which has far less noise."""
    optimum = float(qb.analyze(problem).opt_per_round)
    return mean(optimum - qb.sweep(problem, qb.policy(name), HORIZON, SEEDS).regret / HORIZON)


def run(report: Report) -> None:
    paths = [public_file(f"{table.file}.csv") for table in TABLES]
    if report.quick or not all(paths):  # The slow tests hold these tables to their optima.
        return
    (figure, axes), rows = panels(len(TABLES)), []
    for panel, table, path in zip(axes, TABLES, paths, strict=True):
        columns: list[list[str]] = []
        for look, seen in enumerate(("with contexts", "without contexts")):
            with warnings.catch_warnings(action="ignore", category=qb.InputWarning):
                whole = table.load(pd.read_csv(path), context=None if look else table.context)
            problems = [whole.with_budget([budget]) for budget in table.budgets]
            optima = [float(qb.analyze(problem).opt_per_round) for problem in problems]
            grey = ("0.2", "0.65")[look]
            panel.plot(table.budgets, optima, color=grey, linewidth=0.9, label=f"optimum, {seen}")
            columns.append([f"{optimum:.4f}" for optimum in optima])
            for name in ("thompson", "q-shots"):
                rewards = [earned(problem, name) for problem in problems]
                line(
                    panel, table.budgets, rewards, f"{name}, {seen}", look, name == "q-shots", name
                )
                columns.append([f"{reward.value:.4f}" for reward in rewards])
                print(table.file, name, seen, rewards, flush=True)
        rows += [
            [f"`{table.file}`", f"{b:g}", *own]
            for b, *own in zip(table.budgets, *columns, strict=True)
        ]
        scale = "log" if table.budgets[-1] > 10 * table.budgets[0] else "linear"
        labels = f"budget for a request ({table.resource})", "reward for a request"
        finish(panel, f"{table.file}, T = $10^6$", *labels, xscale=scale, yscale="linear")
    legends(figure)
    report.figure("routing", figure)
    titles = ["optimum", "`thompson`", "`q-shots`"]
    report.table("routing", ["table", "budget", *titles, *(f"{t}, without" for t in titles)], rows)

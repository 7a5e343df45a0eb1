"""What is left of the quantum gain when the best arm keeps changing."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm

import qbwk_jax as qb
from experiments.drawing import panels
from experiments.measures import Measure, mean
from experiments.report import Report

PHASES = 24
_TUNING, _FRESH = 0, 1  # Each has its own seeds, and its own lengths of the phases.
_WORTH_A_STEP = 0.99
_DEAREST = 1e4  # Of the gap times the length. A cell takes time as the root of that.


class Restarting(qb.learners.PosteriorLearner):
    """Thompson's learner without `faded`, so that it forgets as the quantum ones do."""

    inner: Any

    def init(self, setting: qb.Setting) -> Any:
        return self.inner.init(setting)

    def update(self, belief: Any, action: qb.Action, feedback: Any) -> Any:
        return self.inner.update(belief, action, feedback)

    def draw(self, belief: Any, key: Any) -> Any:
        return self.inner.draw(belief, key)


FORMS: dict[str, Callable[..., Any]] = {
    "fading": qb.Thompson,
    "restarting": functools.partial(qb.Thompson, learner=Restarting(qb.Thompson().learner)),
    **{name: functools.partial(qb.policy, name) for name in ("q-shots", "q-threshold")},
}


class Best(NamedTuple):
    form: str
    memory: float
    regret: Measure


def swapping(gap: float, seed: int) -> qb.Problem:
    """Two coins that change places. Uneven phases keep a fresh start from falling on a change."""
    coins = [
        qb.Problem.bernoulli([0.45 + side * gap / 2, 0.45 - side * gap / 2]) for side in (1, -1)
    ]
    lengths = np.random.default_rng(seed).uniform(0.5, 1.5, PHASES)
    return qb.Problem.phases(coins * (PHASES // 2), lengths / lengths.sum())


def best_of(forms: list[str], gap: float, length: int, seeds: int) -> Best:
    """The memory moves by factors of 2 while that helps. The winner then plays a fresh problem."""

    @functools.cache
    def regret(form: str, memory: float, seed: int = _TUNING) -> Measure:
        given = swapping(gap, seed), FORMS[form](memory=memory), PHASES * length
        return mean(qb.sweep(*given, seeds, seed=seed, batch=0.05, chunk_size=seeds).regret)

    def walked(form: str, memory: float) -> tuple[float, str, float]:
        for factor in (2, 0.5):
            while 4 < memory * factor < PHASES * length and (
                regret(form, memory * factor).value < _WORTH_A_STEP * regret(form, memory).value
            ):
                memory *= factor
        return regret(form, memory).value, form, memory

    scale = gap if forms[0] == "fading" else gap**0.5
    first = walked(forms[0], min(length / 4, 2 * length**0.5 / scale))
    _, form, memory = min([first, *(walked(other, first[2]) for other in forms[1:])])
    return Best(form, memory, regret(form, memory, _FRESH))


def run(report: Report) -> None:
    gaps = report.size([0.001, 0.003, 0.01, 0.03, 0.1], [0.1])
    lengths, seeds = report.size([10**power for power in range(3, 8)], [10]), 16
    sides = report.size([list(FORMS)[:2], list(FORMS)[2:]], [["fading"], ["restarting"]])
    ratios, rows = np.full((len(gaps), len(lengths)), np.nan), []
    for row, column in np.ndindex(ratios.shape):
        gap, length = gaps[row], lengths[column]
        if gap * length > _DEAREST:
            continue
        classical, quantum = (best_of(forms, gap, length, seeds) for forms in sides)
        ratios[row, column] = quantum.regret.value / classical.regret.value
        print(f"A gap of {gap} for {length:,} rounds: {ratios[row, column]:.2f}", flush=True)
        if row % 2 == column % 2 == 0:
            both = ([own.form, f"{own.memory:,.0f}", own.regret] for own in (classical, quantum))
            rows.append([gap, f"{length:,}", *next(both), *next(both)])
    titles = (
        "`thompson`'s form",
        "its memory",
        "its regret",
        "quantum policy",
        "its memory",
        "its regret",
    )
    report.table("change-memories", ["gap", "rounds in a phase", *titles], rows)
    report.figure("change", _heat_map(ratios, gaps, lengths))


def _heat_map(ratios: np.ndarray, gaps: list[float], lengths: list[int]) -> Any:
    figure, (axes,) = panels(size=(6.4, 4.4))
    image = axes.imshow(ratios, "PuOr_r", LogNorm(1 / 8, 8), origin="lower", aspect="auto")
    for (row, column), ratio in np.ma.ndenumerate(np.ma.masked_invalid(ratios)):
        colour = "white" if abs(np.log(ratio)) > 1.2 else "black"
        axes.text(column, row, f"{ratio:.2f}", ha="center", va="center", color=colour)
    axes.set_xticks(range(len(lengths)), [f"{1 / length:.0e}" for length in lengths])
    axes.set_yticks(range(len(gaps)), map(str, gaps))
    axes.set(xlabel="changes for each round", ylabel="gap between the coins")
    axes.grid(visible=False)
    ticks = [1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8]
    bar = figure.colorbar(image, label="quantum regret / thompson's", ticks=ticks, format="{x:g}")
    bar.minorticks_off()
    return figure

"""The figure in the README, which names its curves in plain words."""

import qbwk_jax as qb
from experiments.drawing import panels, styles
from experiments.measures import mean
from experiments.report import Report

WORDS = {
    "thompson": "Classical: Thompson sampling",
    "q-threshold": "Quantum, without faults: q-threshold",
}


def run(report: Report) -> None:
    names, horizon = report.size(list(WORDS), ["thompson"]), report.size(100_000, 1000)
    compared = qb.compare(qb.load("close-rewards"), names, horizon, 256)
    figure, (axes,) = panels(size=(6.4, 3.7))
    for name, look in styles(names).items():
        curves = compared.runs[name].locked_regret_curve
        rounds, regret = compared.checkpoints, curves.mean(axis=0)
        error = [1.96 * mean(seeds).se for seeds in curves.T]
        axes.plot(rounds, regret, look["linestyle"], color=look["color"], linewidth=2)
        axes.fill_between(rounds, regret - error, regret + error, color=look["color"], alpha=0.2)
        above = rounds[-1], regret[-1] + error[-1]
        axes.annotate(WORDS[name], above, (0, 5), textcoords="offset points", ha="right")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(xlim=(0, horizon), ylim=(0, 1.2 * axes.get_ylim()[1]))
    axes.set(xlabel="rounds played", ylabel="reward lost so far (regret)")
    axes.set_title("Reward lost while finding the best of eight arms. Lower is better.", size=11)
    report.figure("front-page", figure)

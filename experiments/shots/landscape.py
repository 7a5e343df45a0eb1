"""`q-shots` over `thompson`, against the gap between arms, the horizon and the noise."""

import numpy as np
from matplotlib.colors import TwoSlopeNorm

import qbwk_jax as qb
from experiments.drawing import panels
from experiments.measures import Measure, regret
from experiments.report import Report

GAPS = (0.2, 0.05, 0.01, 0.002, 0.0005)
NOISES = (0.0, 1e-3, 1e-2, 3e-2, 0.1, 0.2)


def regret_at(name: str, gap: float, horizon: int, noise: float | None = None) -> Measure:
    """Three coins `gap` apart. Long runs are in blocks, on both sides."""
    problem = qb.Problem.bernoulli(0.55 - gap * np.arange(3), [[0.2] * 3], [0.8])
    batch = 0.05 if horizon > 10**4 else None
    return regret(problem, qb.policy(name, noise=noise), horizon, 256, batch=batch)


def run(report: Report) -> None:
    powers, gaps = report.size([2, 3, 4, 5, 7, 9], [2, 3]), report.size(GAPS, GAPS[:2])
    classical = [[regret_at("thompson", gap, 10**power) for power in powers] for gap in gaps]
    figure, axes = panels(len(NOISES), size=(4.0, 3.0))
    rows = []
    for panel, noise in zip(axes, report.size(NOISES, NOISES[:1]), strict=False):
        ratios = [
            [
                regret_at("q-shots", gap, 10**p, noise).over(c)
                for p, c in zip(powers, row, strict=True)
            ]
            for gap, row in zip(gaps, classical, strict=True)
        ]
        values, errors = np.moveaxis(ratios, 2, 0)
        panel.imshow(np.log2(values), cmap="RdBu_r", norm=TwoSlopeNorm(0, -9, 1), aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            loses = value - 2 * errors[row, column] > 1
            look = {"weight": "bold"} if loses else {"color": "white" if value < 0.03 else "black"}
            panel.text(
                column,
                row,
                f"{value:.2g}" if value < 1 else f"{value:.2f}",
                ha="center",
                va="center",
                fontsize=8,
                **look,
            )
        panel.set_xticks(range(len(powers)), [f"$10^{power}$" for power in powers])
        panel.set_yticks(range(len(gaps)), [f"{gap:g}" for gap in gaps])
        panel.set(title=f"noise {noise:g}", xlabel="horizon T", ylabel="gap between the coins")
        panel.grid(False)
        flat = [ratio for row in ratios for ratio in row]
        wins, losses = (int((sign * (values - 1) > 2 * errors).sum()) for sign in (-1, 1))
        rows.append([f"{noise:g}", wins, len(flat) - wins - losses, losses, min(flat), max(flat)])
    figure.suptitle("The regret of q-shots over that of thompson. Below 1, quantum wins.")
    report.figure("landscape", figure)
    report.table(
        "landscape", ["noise", "wins", "ties", "losses", "best ratio", "worst ratio"], rows
    )

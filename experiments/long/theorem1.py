"""Theorem 1 with the paper's own estimator: where it overtakes its twin, and by what factor."""

import numpy as np

import qbwk_jax as qb
from experiments.drawing import finish, guide, line, panels
from experiments.measures import Measure, regret
from experiments.report import Report
from experiments.theorem1 import scaled_rewards

PAPERS = qb.PrimalDual(qb.CanonicalQAE(), classical=qb.Hoeffding())
TWINS = {"Hoeffding": qb.PrimalDual(qb.Hoeffding()), "Bernstein": qb.PrimalDual()}
# Where several weights matter, a run takes √T/ρ blocks.
LONGEST = {"close-rewards": 12, "rare-rewards": 12, "two-resources": 9}


def regrets(problem: qb.Problem, policy: qb.Policy, horizons: list[int]) -> list[Measure]:
    return [regret(problem, policy, horizon, 64, batch=0.1) for horizon in horizons]


def overtakes(horizons: list[int], ours: list[Measure], theirs: list[Measure]) -> str:
    """The last clear loss, and the first of the clear wins that last to the end."""
    ratios = [quantum.over(classical) for quantum, classical in zip(ours, theirs, strict=True)]
    wins = [ratio.value + 2 * ratio.se < 1 for ratio in ratios]
    if not wins[-1]:
        return f"not up to {horizons[-1]:.0e}"
    first = max((index + 1 for index, won in enumerate(wins) if not won), default=0)
    losses = [t for t, r in zip(horizons[:first], ratios, strict=False) if r.value - 2 * r.se > 1]
    return f"{max(losses, default=0):.0e} to {horizons[first]:.0e}"


def run(report: Report) -> None:
    twins, rows = report.size(TWINS, {"Bernstein": TWINS["Bernstein"]}), []
    papers = report.size(PAPERS, TWINS["Bernstein"])
    figure, axes = panels(4, columns=2)
    for panel, (name, last) in zip(
        axes, report.size(LONGEST, {"three-arms": 6}).items(), strict=False
    ):
        horizons = [round(10 ** (half / 2)) for half in range(10, 2 * last + 1)]
        ours = regrets(qb.load(name), papers, horizons)
        line(panel, horizons, ours, "Algorithm 1, canonical", 0, quantum=True)
        rows.append([f"`{name}`", f"1e{last}"])
        for look, (label, twin) in enumerate(twins.items(), 1):
            theirs = regrets(qb.load(name), twin, horizons)
            line(panel, horizons, theirs, f"twin, {label}", look, quantum=False)
            rows[-1] += [overtakes(horizons, ours, theirs), ours[-1].over(theirs[-1])]
        finish(panel, name, "horizon T", "regret")
    columns = [title for label in twins for title in (f"overtakes {label} at", "ratio there")]
    header = ["problem", "longest T", *(c.replace("there", "at the longest") for c in columns)]
    report.table("long-theorem1", header, rows)

    problems = [scaled_rewards(best, report.size(6, 3)) for best in 0.8 / 3.0 ** np.arange(6)]
    factors = np.array([qb.theorem_bounds(p, 10**6).primal_dual_factor for p in problems])
    ratios, rows = (factors - 1) ** 2, [["1 + √(B/OPT)", *(f"{factor:.1f}" for factor in factors)]]
    for look, power in enumerate(report.size([8, 10, 12], [4])):
        ours = [regrets(problem, papers, [10**power])[0] for problem in problems]
        for label, twin in twins.items():
            theirs = [regrets(problem, twin, [10**power])[0] for problem in problems]
            gains = [
                classical.over(quantum) for classical, quantum in zip(theirs, ours, strict=True)
            ]
            rows.append([f"gain on {label}, T = 1e{power}", *gains])
            if label == next(iter(twins)):
                line(axes[3], ratios, gains, f"on {label}, T = 1e{power}", look, quantum=False)
    guide(axes[3], ratios, factors, "1 + √(B/OPT)")
    finish(axes[3], "Ever rarer rewards", "B / OPT", "classical / quantum regret")
    report.figure("long-theorem1", figure)
    report.table("long-theorem1-factor", ["B/OPT", *(f"{ratio:.3g}" for ratio in ratios)], rows)

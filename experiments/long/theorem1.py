"""Theorem 1 with the paper's own estimator: where it overtakes its twin, and by what factor."""

import numpy as np

import qbwk_jax as qb
from experiments.drawing import finish, guide, legends, line, panels
from experiments.measures import Measure, regret
from experiments.report import Report
from experiments.theorem1 import scaled_rewards

PAPERS = qb.PrimalDual(qb.CanonicalQAE(), classical=qb.Hoeffding())
TWINS = {"Hoeffding": qb.PrimalDual(qb.Hoeffding()), "Bernstein": qb.PrimalDual()}
SPREADS = 10 ** np.arange(-4.5, -0.4, 0.5)


def cases() -> dict[str, tuple[qb.Problem, int]]:
    """With the power of the longest horizon. Where several weights matter, a run is √T/ρ blocks."""
    closer = {
        f"rewards {gap:g} apart": qb.Problem.bernoulli(0.5 - gap * np.arange(8), [[0.2] * 8], [0.8])
        for gap in (1e-3, 1e-4)
    }
    named = {name: qb.load(name) for name in ("close-rewards", "rare-rewards")}
    long = {name: (problem, 12) for name, problem in (named | closer).items()}
    return long | {"two-resources": (qb.load("two-resources"), 8)}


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


def worst(best: float, policy: qb.Policy, report: Report) -> Measure:
    """The theorem bounds the worst case, so each side meets the gaps that suit it least."""
    problems = [scaled_rewards(best, report.size(6, 3), s) for s in report.size(SPREADS, [0.5])]
    return max(regrets(problem, policy, [report.size(10**10, 10**4)])[0] for problem in problems)


def run(report: Report) -> None:
    twins, rows = report.size(TWINS, {"Bernstein": TWINS["Bernstein"]}), []
    papers = report.size(PAPERS, TWINS["Bernstein"])
    figure, axes = panels(6, size=(4.0, 3.3))
    chosen = report.size(cases(), {"three-arms": (qb.load("three-arms"), 6)})
    for panel, (name, (problem, last)) in zip(axes, chosen.items(), strict=False):
        horizons = [round(10 ** (half / 2)) for half in range(10, 2 * last + 1)]
        ours = regrets(problem, papers, horizons)
        line(panel, horizons, ours, "q-primal-dual, canonical", 1, True, "q-primal-dual")
        rows.append([name, f"1e{last}"])
        for look, (label, twin) in enumerate(twins.items(), 1):
            theirs = regrets(problem, twin, horizons)
            line(
                panel, horizons, theirs, f"primal-dual, {label}", look % 2 * 2, False, "primal-dual"
            )
            rows[-1] += [overtakes(horizons, ours, theirs), ours[-1].over(theirs[-1])]
        finish(panel, name, "horizon T", "regret")
    columns = [title for label in twins for title in (f"overtakes {label} at", "last ratio")]
    report.table("long-theorem1", ["problem", "longest T", *columns], rows)

    bests = 0.8 / 3.0 ** np.arange(6)
    ratios, ours = 0.6 / bests, [worst(best, papers, report) for best in bests]
    rows = [["1 + √(B/OPT)", *(f"{1 + ratio**0.5:.1f}" for ratio in ratios)]]
    for look, (label, twin) in enumerate(twins.items(), 1):
        gains = [worst(best, twin, report).over(own) for best, own in zip(bests, ours, strict=True)]
        rows.append([f"gain on {label}", *gains])
        line(axes[5], ratios, gains, f"gain on {label}", look, quantum=False)
    guide(axes[5], ratios, 1 + ratios**0.5, "1 + √(B/OPT)")
    finish(axes[5], "The worst gaps, T = $10^{10}$", "B / OPT", "classical / quantum regret")
    legends(figure)
    report.figure("long-theorem1", figure)
    report.table("long-theorem1-factor", ["B/OPT", *(f"{ratio:.3g}" for ratio in ratios)], rows)

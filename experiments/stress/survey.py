"""The stress test: every named policy on every generated problem, and a table of what was found.

Set QBWK_STRESS to a folder to keep each finished trial there, so that an interrupted run goes on.
Give it a new folder after any change to the library.
"""

import collections
import json
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

import qbwk_jax as qb
from experiments.catalog import POLICIES
from experiments.measures import Measure, mean
from experiments.report import Report
from experiments.stress import checks, families
from experiments.stress.checks import RECOMMENDED, Sizes, Trial
from qbwk_jax.policies.names import is_quantum, twin

# Of the problems. After a fix, a policy and its twin get a new seed, on which nothing was traced.
SEEDS = dict.fromkeys(POLICIES, 2027) | dict.fromkeys(("thompson", "q-thompson", "q-shots"), 2028)
EACH = 17
_RECOMMENDED_SIZES = Sizes(horizon=30_000, seeds=64, long_seeds=1024, chunk=64)
_OTHER_SIZES = Sizes(horizon=30_000, seeds=16, long_seeds=16, chunk=16)
_QUICK_SIZES = Sizes(horizon=500, seeds=16, long_seeds=16, chunk=16)
Trials = dict[str, Trial]  # On one problem, by policy.


def kept_trial(case: families.Case, name: str, sizes: Sizes) -> Trial:
    folder = None if sizes == _QUICK_SIZES else os.environ.get("QBWK_STRESS")
    path = Path(folder or ".", f"{case} {name}.json")
    if folder and path.exists():
        rounds, blocks, long, broken = json.loads(path.read_text())
        return Trial(case, name, Measure(*rounds), Measure(*blocks), np.array(long), broken)
    with warnings.catch_warnings(action="ignore", category=qb.TailWarning):
        found = checks.trial(case, name, sizes)
    if folder:
        path.write_text(json.dumps([found.rounds, found.blocks, found.long.tolist(), found.broken]))
    return found


def _typical(pairs: Iterable[tuple[float, float]]) -> Measure | str:
    """The geometric mean of the ratios, over the problems on which both sides lose something."""
    logs = [np.log(top / bottom) for top, bottom in pairs if min(top, bottom) > 0.1]
    if len(logs) < 2:
        return ""
    level, error = mean(logs)
    return Measure(np.exp(level), np.exp(level) * error)


def _worst_tail(trials: Iterable[Trial]) -> str:
    return f"{max((t.mean_over_median for t in trials if t.has_a_scale), default=np.nan):.2f}"


def _family_row(family: str, results: Sequence[Trials]) -> list[object]:
    classical, quantum = ([trials[name] for trials in results] for name in RECOMMENDED)
    means = [(q.long.mean(), c.long.mean()) for q, c in zip(quantum, classical, strict=True)]
    worst = max((top / bottom for top, bottom in means if bottom > 0.1), default=np.nan)
    runaways = (sum(t.runaways for t in side) for side in (classical, quantum))
    tails = _worst_tail(classical), _worst_tail(quantum)
    return [family, *tails, *runaways, _typical(means), f"{worst:.2f}"]


def _policy_row(name: str, results: Sequence[Trials]) -> list[object]:
    own = [trials[name] for trials in results]
    twins = [trials[twin(name)] for trials in results] if is_quantum(name) else []
    return [
        f"`{name}`",
        sum(bool(t.broken) for t in own),
        f"{sum(t.runaways for t in own)} of {sum(t.long.size for t in own):,}",
        _typical((t.blocks.value, t.rounds.value) for t in own),
        sum(not t.blocks_agree for t in own),
        _typical((q.long.mean(), c.long.mean()) for q, c in zip(own, twins, strict=False)),
    ]


def run(report: Report) -> None:
    def cases(name: str) -> list[families.Case]:
        if report.quick:
            return [families.case(SEEDS[name], "coins near 1", 0)]
        return list(families.cases(SEEDS[name], EACH))

    sizes = report.size(_RECOMMENDED_SIZES, _QUICK_SIZES)
    survey(report, "stress", cases, report.size(POLICIES, RECOMMENDED), sizes)


def survey(
    report: Report,
    prefix: str,
    cases: Callable[[str], Sequence[families.Case]],
    names: Sequence[str],
    sizes: Sizes,
) -> None:
    """`cases` gives a policy its problems. Those that are not recommended get fewer seeds."""
    by_family = collections.defaultdict(list)
    for row in zip(*map(cases, names), strict=True):
        trials = {
            name: kept_trial(case, name, sizes if name in RECOMMENDED else _OTHER_SIZES)
            for name, case in zip(names, row, strict=True)
        }
        case = row[0]
        by_family[case.family].append(trials)
        print(case, *checks.findings(trials), flush=True)
    _tabulate(report, prefix, by_family)


def _tabulate(report: Report, prefix: str, by_family: Mapping[str, Sequence[Trials]]) -> None:
    results = [trials for group in by_family.values() for trials in group]
    titles = [f"{what}, `{name}`" for what in ("mean / median", "runaways") for name in RECOMMENDED]
    report.table(
        f"{prefix}-families",
        ["family", *titles, "`q-shots` / `thompson`", "at worst"],
        [_family_row(*group) for group in by_family.items()],
    )
    report.table(
        f"{prefix}-policies",
        ["policy", "broken rules", "runaways", "blocks / rounds", "disagree", "over its twin"],
        [_policy_row(name, results) for name in results[0]],
    )
    found = [f"- {line}" for trials in results for line in checks.findings(trials)]
    scaleless = [
        f"- `{name}` on {trials[name].case} has a median of {trials[name].median:.2g} and a mean "
        f"of {trials[name].long.mean():.2g}, and is left out of the tails."
        for trials in results
        for name in RECOMMENDED
        if not trials[name].has_a_scale
        and trials[name].long.mean() > checks.MOST_MEAN_OVER_MEDIAN * trials[name].median
    ]
    report.text(f"{prefix}-findings", "\n".join(found + scaleless) or "No check failed.")

"""What a memory, a delay and each kind of limit do to the regret of the examples."""

import qbwk_jax as qb
from experiments.change import examples
from experiments.measures import mean
from experiments.report import Report

_POLICIES = "thompson", "q-shots"


def run(report: Report) -> None:
    seeds, names = report.size(256, 8), report.size(_POLICIES, _POLICIES[:1])
    _memories(report, names, seeds)
    if not report.quick:  # The slow tests play these.
        _prices(report, seeds)
        _violations(report, seeds)


def _memories(report: Report, names: tuple[str, ...], seeds: int) -> None:
    horizon, batches = report.size((20_000, (None, 0.002, 0.05)), (20, (None,)))
    rows = []
    for name in names:
        for memory in report.size((None, 2000, 500), (5,)):
            given = examples.REVERSED, qb.policy(name, memory=memory), horizon, seeds
            regrets = (mean(qb.sweep(*given, batch=batch).regret) for batch in batches)
            rows.append([f"`{name}`", f"{memory:,}" if memory else "none", *regrets])
    ways = [f"blocks, ρ = {batch}" if batch else "rounds" for batch in batches]
    report.table("change-reversed", ["policy", "memory", *ways], rows)


def _prices(report: Report, seeds: int) -> None:
    worlds = {
        "as in the catalog": (examples.pricing(), 0),
        "feedback 100 rounds late": (examples.pricing(), 100),
        "Poisson sales": (examples.SALES, 0),
        "`sell-out`": (examples.pricing(limits="sell-out"), 0),
        "`refill`": (examples.pricing(limits="refill"), 0),
        "demand rises halfway": (examples.SHIFT, 0),
    }
    rows = []
    for title, (problem, delay) in worlds.items():
        runs = (qb.sweep(problem, qb.policy(x), 2000, seeds, delay=delay) for x in _POLICIES)
        rows.append([title, *(mean(own.regret) for own in runs)])
    report.table("change-prices", ["`pricing`", *(f"`{name}`" for name in _POLICIES)], rows)


def _violations(report: Report, seeds: int) -> None:
    horizons, rows = {"1e3": None, "1e4": None, "1e8": 0.02}, []
    for title, problem in (("`floor`", examples.FLOOR), ("`average`", examples.RETURNS)):
        for name in _POLICIES:
            rows.append([title, f"`{name}`"])
            for horizon, batch in horizons.items():
                runs = qb.sweep(problem, qb.policy(name), int(float(horizon)), seeds, batch=batch)
                rows[-1] += [mean(runs.regret), mean(runs.violation[:, 0])]
    columns = [f"{what}, T = {at}" for at in horizons for what in ("regret", "violation")]
    report.table("change-violations", ["limit", "policy", *columns], rows)

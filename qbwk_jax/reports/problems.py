"""What `qbwk list` and `qbwk analyze` show."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from rich.console import RenderableType

from qbwk_jax.base.display import number
from qbwk_jax.lp.names import SOLVERS
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.policies.names import ESTIMATORS, POLICIES
from qbwk_jax.problems.analysis import FLOORS, analyze
from qbwk_jax.problems.catalog import CATALOG
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.scales import units
from qbwk_jax.problems.theorems import bounds_of
from qbwk_jax.reports.contexts import (
    contexts_record,
    contexts_tables,
    floors_in_words,
    prices_table,
)
from qbwk_jax.reports.text import literal, table

DEGENERATE = (
    "The LP is degenerate: its optimum is not unique, or its optimal arms and binding resources "
    "differ in number. The two-phase policies may then never leave Phase I; use q-shots or "
    "thompson."
)
_SYMBOLS = (
    "The smaller δ, σ and χ are, the harder the best plan is to learn. b is the least scaled "
    "budget for a round. Algorithm 2 finds the best arms in Phase I and plays them in Phase II, "
    "where θ and ε are its thresholds."
)
_BOUNDS = (
    "These formulas show how regret grows, and not its size: they can exceed all the reward there "
    "is. qbwk run measures the real regret."
)


def listing() -> Iterator[RenderableType]:
    yield table(
        ("problem", "what it is"),
        ((name, entry.description) for name, entry in CATALOG.items()),
        names=2,
    )
    yield table(
        ("policy", "what it is"), ((name, entry[1]) for name, entry in POLICIES.items()), names=2
    )
    yield literal(f"Estimators: {', '.join(ESTIMATORS)}")
    yield literal(f"LP solvers: {', '.join(SOLVERS)}")


def analysis_record(problem: Problem, horizon: int) -> dict[str, Any]:
    record = contexts_record(problem) if problem.contexts else _plain_record(problem, horizon)
    if problem._kinds:
        record["limits"] = dict(zip(problem.resources, problem.limits, strict=True))
    if effective := problem.labels.effective_rows:
        by_arm = np.reshape(effective, (-1, len(problem.arms))).sum(axis=0).tolist()
        record["effective_rows"] = dict(zip(problem.arms, by_arm, strict=True))
    return record


def _plain_record(problem: Problem, horizon: int) -> dict[str, Any]:
    analysis = analyze(problem)
    arms, rows = problem.arms, ("time", *problem.resources)

    def by_name(names: tuple[str, ...], values: Any) -> dict[str, Any]:
        return dict(zip(names, (np.asarray(values) + 0).tolist(), strict=True))

    record = {
        "opt_per_round": float(analysis.opt_per_round),
        "shares": by_name(arms, analysis.shares),
        "gaps": by_name(arms, analysis.gaps),
        "prices": by_name(rows, analysis.prices),
        "optimal_arms": [
            name for name, chosen in by_name(arms, analysis.optimal_arms).items() if chosen
        ],
        "binding": [name for name, chosen in by_name(rows, analysis.binding).items() if chosen],
        **{
            name: float(getattr(analysis, name))
            for name in ("delta", "sigma", "chi", "budget_rate", *FLOORS)
        },
        "degenerate": bool(analysis.degenerate),
        "certified": bool(analysis.certified),
        "opt_bounds": np.asarray(analysis.opt_bounds).tolist(),
    }
    if problem.sets is not None:
        plan = zip(
            np.asarray(analysis.best_sets), np.asarray(analysis.set_shares).tolist(), strict=True
        )
        sets = [
            {"arms": list(itertools.compress(arms, own)), "share": x} for own, x in plan if x > 0
        ]
        return record | {"slots": problem.sets.slots, "combine": problem.sets.combine, "sets": sets}
    if problem._kinds:
        return record
    bounds = bounds_of(analysis, units(problem)[0], as_float(horizon))
    terms = {name: float(value) for name, value in vars(bounds).items()}
    return record | {
        "horizon": horizon,
        **{name: terms.pop(name) for name in ("theta", "epsilon")},
        "lp_eps_bound": terms.pop("lp_eps"),
        "bounds": terms,
    }


def analysis_tables(problem: Problem, record: dict[str, Any]) -> Iterator[RenderableType]:
    yield from (contexts_tables if problem.contexts else _plain_tables)(problem, record)
    if effective := record.get("effective_rows"):
        yield table(("arm", "effective rows"), ((arm, number(n)) for arm, n in effective.items()))
        yield literal(
            "Rows weigh by the inverse of their propensity. An arm's mean is as precise as that of "
            "so many rows of equal weight."
        )


def _plain_tables(problem: Problem, record: dict[str, Any]) -> Iterator[RenderableType]:
    reward = problem.labels.reward
    yield literal(f"OPT: {number(record['opt_per_round'], 7)} {reward} per round", "bold")
    yield literal("That is what the best plan earns, as found by a linear program (LP).")
    if (np.asarray(problem.mean_reward) < 0).all() and not (problem.sets or problem._kinds):
        yield literal(
            "Every arm loses on average, so OPT is what not playing would earn. A run must play "
            "until a budget or time is out: add an arm with no reward and no cost to let it rest."
        )
    arms = zip(problem.arms, np.asarray(problem.mean_reward).tolist(), strict=True)
    yield table(
        ("arm", f"mean {reward}", "share of T", "gap (regret per pull)", "optimal"),
        (
            (
                a,
                number(mean),
                number(record["shares"][a], 6),
                number(record["gaps"][a]),
                "yes" * (a in record["optimal_arms"]),
            )
            for a, mean in arms
        ),
    )
    yield from prices_table(problem, record)
    if not problem._kinds:
        yield from (_sets_tables if problem.sets else _papers_tables)(problem, record)


def _sets_tables(problem: Problem, record: dict[str, Any]) -> Iterator[RenderableType]:
    yield literal(f"{problem.sets} An arm's gap is the regret of the best set that has it.")
    rows = (
        (" + ".join(own["arms"]) or "(pass)", number(own["share"], 6)) for own in record["sets"]
    )
    yield table(("the best sets", "share of T"), rows)
    yield literal("The paper's theorems do not cover sets of arms.")


def _papers_tables(problem: Problem, record: dict[str, Any]) -> Iterator[RenderableType]:
    terms = record["bounds"]
    yield literal(f"The paper's analysis, at T = {record['horizon']:,} rounds", "bold")
    yield literal(_SYMBOLS)
    symbols = {
        "δ": "delta",
        "σ": "sigma",
        "χ": "chi",
        "b": "budget_rate",
        "θ": "theta",
        "ε": "epsilon",
    }
    yield literal(
        "   ".join(f"{symbol} = {number(record[key])}" for symbol, key in symbols.items())
    )
    yield literal(
        f"Theorem 3 allows an LP solver an error of ε_LP ≤ {number(record['lp_eps_bound'], 3)} "
        "in Phase I, and of that divided by ln²T in Phase II."
    )
    pairs = {
        "Algorithm 1, leading term": ("primal_dual_quantum", "primal_dual_classical"),
        "Algorithm 1, start-up": ("primal_dual_startup",) * 2,
        "Algorithm 2, Phase I": ("phase_one_quantum", "phase_one_classical"),
        "Algorithm 2, Phase II": ("phase_two",) * 2,
    }
    yield table(
        ("regret bound, with constants of 1", "quantum", "classical"),
        ((name, *(number(terms[key], 3) for key in keys)) for name, keys in pairs.items()),
    )
    yield literal(_BOUNDS)
    yield literal(
        DEGENERATE
        if record["degenerate"]
        else f"The LP is not degenerate: it has no ties. {floors_in_words(record)}"
    )

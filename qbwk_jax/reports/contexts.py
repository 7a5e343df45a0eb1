"""What `qbwk analyze` shows of a problem with contexts or phases."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from rich.console import RenderableType

from qbwk_jax.base.display import number
from qbwk_jax.problems.analysis import FLOORS, analyze
from qbwk_jax.problems.problem import Problem
from qbwk_jax.reports.text import literal, table

_SHOWN = 60


def contexts_record(problem: Problem) -> dict[str, Any]:
    analysis, rows = analyze(problem), ("time", *problem.resources)

    def named(names: tuple[str, ...], values: Any) -> dict[str, Any]:
        return dict(zip(names, (np.asarray(values) + 0).tolist(), strict=True))

    def by_pair(values: Any) -> dict[str, dict[str, float]]:
        return {
            key: named(problem.arms, own) for key, own in named(problem.contexts, values).items()
        }

    held_out = problem.labels.held_out or (None, None)
    figures = ["opt_per_round", "opt_without_contexts", "context_value", *FLOORS]
    figures += ["opt_spent_evenly"] * problem.phased
    return {
        **{name: float(getattr(analysis, name)) for name in figures},
        "held_out_opt": held_out[0],
        "held_out_opt_without_contexts": held_out[1],
        "context_chances": named(problem.contexts, problem.context_chances),
        "shares": by_pair(analysis.shares),
        "gaps": by_pair(analysis.gaps),
        "prices": named(rows, analysis.prices),
        "context_prices": named(problem.contexts, analysis.context_prices),
        "binding": [name for name, binds in named(rows, analysis.binding).items() if binds],
        "degenerate": bool(analysis.degenerate),
        "certified": bool(analysis.certified),
        "opt_bounds": np.asarray(analysis.opt_bounds).tolist(),
    }


def contexts_tables(problem: Problem, record: dict[str, Any]) -> Iterator[RenderableType]:
    reward = problem.labels.reward
    yield literal(f"OPT: {number(record['opt_per_round'], 7)} {reward} per round", "bold")
    if problem.phased:
        yield from _phases_tables(problem, record)
        return
    yield literal(
        f"Without contexts it is {number(record['opt_without_contexts'], 7)}, so knowing the "
        f"context is worth {number(record['context_value'])} in each round."
    )
    if record["held_out_opt"] is not None:
        yield literal(
            f"On held-out rows, the best plan earns {number(record['held_out_opt'])} with "
            f"contexts, and {number(record['held_out_opt_without_contexts'])} without."
        )
    commonest = sorted(record["context_chances"].items(), key=lambda pair: -pair[1])[:_SHOWN]
    rows = ((name, _plan(record["shares"][name]), f"{chance:.2%}") for name, chance in commonest)
    yield table(("context", "the best shares of its rounds", "chance"), rows, names=2)
    if len(problem.contexts) > _SHOWN:
        yield literal(f"--json has {len(problem.contexts) - _SHOWN:,} more.")
    yield from prices_table(problem, record)
    yield literal("The paper's theorems do not cover contexts.")
    if not record["degenerate"]:
        yield literal(floors_in_words(record))


def _phases_tables(problem: Problem, record: dict[str, Any]) -> Iterator[RenderableType]:
    yield literal(
        f"That plan foresees the phases, which no policy can. The best one that spends evenly "
        f"earns {number(record['opt_spent_evenly'], 7)}, and the best one that never changes "
        f"earns {number(record['opt_without_contexts'], 7)}."
    )
    shown = list(record["context_chances"].items())[:_SHOWN]
    rows = ((name, _plan(record["shares"][name]), f"{share:.2%}") for name, share in shown)
    yield table(("phase", "the best shares of its rounds", "share of T"), rows, names=2)
    if len(problem.contexts) > _SHOWN:
        yield literal(f"--json has {len(problem.contexts) - _SHOWN:,} more.")
    yield from prices_table(problem, record)


def _plan(shares: dict[str, float]) -> str:
    parts = [*shares.items(), ("(pass)", 1 - sum(shares.values()))]
    return ", ".join(f"{name} {share:.1%}" for name, share in parts if share > 1e-5)


def prices_table(problem: Problem, record: dict[str, Any]) -> Iterator[RenderableType]:
    rates = [1.0, *np.asarray(problem.budget_per_round).tolist()]
    yield table(
        ("resource", "budget per round", f"price ({problem.labels.reward} per unit)", "binding"),
        (
            (name, number(rate), number(price, 6), "yes" * (name in record["binding"]))
            for (name, price), rate in zip(record["prices"].items(), rates, strict=True)
        ),
    )
    yield literal(
        "Time counts as a resource. A price is what one more unit would earn, and a budget is "
        "binding if the best plan uses all of it."
    )
    if limits := record.get("limits"):
        kinds = ", ".join(f"{name} ({kind})" for name, kind in limits.items())
        yield literal(f"The limits are {kinds}. Rounds may pass, and a floor's price is negative.")


def floors_in_words(record: dict[str, Any]) -> str:
    classical, quantum = (number(record[name]) for name in FLOORS)
    return (
        f"Classical floor: in the long run, a classical policy's regret grows by at least "
        f"{classical} for each unit of ln T. Quantum floor: by our own unrefereed derivation, a "
        f"quantum policy's grows by at least {quantum}."
    )

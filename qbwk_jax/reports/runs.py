"""What `qbwk run` shows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from rich.console import RenderableType

from qbwk_jax.base.display import number
from qbwk_jax.policies.names import is_quantum
from qbwk_jax.policies.reports import has_phases
from qbwk_jax.quantum.faults import qpu_record
from qbwk_jax.reports.text import (
    DIFFERENCE_TITLES,
    HEAVY_TAIL,
    PAIRED,
    REGRET_TITLES,
    difference_cells,
    literal,
    regret_cells,
    table,
    violation_table,
)
from qbwk_jax.studies.comparison import Comparison


def run_record(comparison: Comparison, order: list[str]) -> dict[str, Any]:
    summaries = {summary["policy"]: summary for summary in comparison.summary()}
    return {
        "horizon": comparison.horizon,
        "seeds": comparison.seeds,
        "opt": comparison.opt,
        "degenerate": comparison.degenerate,
        "certified": comparison.certified,
        **({} if comparison.qpu is None else {"qpu": qpu_record(comparison.qpu)}),
        **({"delay": comparison.delay} if comparison.delay else {}),
        "results": [summaries[name] for name in order],
        "differences": comparison.differences(),
        "notes": [
            note
            for summary in summaries.values()
            for note in _notes(summary, comparison.degenerate)
        ],
    }


def _notes(result: dict[str, Any], degenerate: bool) -> Iterator[str]:
    name, ledger = result["policy"], result["ledger"]
    if result["batch"] is not None:
        yield (
            f"{name} ran in blocks, with batch = {result['batch']:g}: "
            f"{result['decisions']:,.0f} decisions in a run."
        )
    if {"noise", "noise_se", "readout"} <= result.keys() and np.shape(result["readout"]) == (2,):
        yield (
            f"{name} learnt a noise of {number(result['noise'], 3)}, and readout errors of "
            f"{result['readout'][0]:.2%} and {result['readout'][1]:.2%}, as means over the seeds."
        )
    if has_phases(result) and result["identified"] < 1:
        cause = (
            "the LP is degenerate, so no horizon is sure to be enough"
            if degenerate
            else "it outlasted the horizon or the budget"
        )
        better = "q-shots or q-ucb" if is_quantum(name) else "thompson or ucb"
        yield (
            f"{name}: {_share(1 - result['identified'])} of runs never left Phase I, and played "
            f"all arms equally to the end: {cause}. Use {better}, which have no such phase."
        )
    if has_phases(result) and (wrong := result["identified"] - result["identified_correctly"]) > 0:
        yield f"{name}: {_share(wrong)} of runs left Phase I with other sets than the LP's."
    if ledger["lp_unconverged"] > 0:
        yield (
            f"{name}: {number(ledger['lp_unconverged'])} of {number(ledger['lp_solves'])} LP "
            "solves in a run did not converge. Raise --lp-eps, or use --lp simplex."
        )


def _share(value: float) -> str:
    return f"{100 * value:.4g}%"


def run_tables(record: dict[str, Any], unit: str, ledger: bool) -> Iterator[RenderableType]:
    results, opt = record["results"], record["opt"]
    yield literal(
        f"T = {record['horizon']:,}, {record['seeds']:,} seeds, OPT = {number(opt, 6)}. Regret is "
        f"in units of {unit}: its mean ± one standard error.",
        "bold",
    )
    yield table(
        ("policy", *REGRET_TITLES, "share of OPT", "rounds", "seconds"),
        (
            (
                r["policy"],
                *regret_cells(r),
                f"{1 - r['regret'] / opt:.2%}" if opt else "n/a",
                f"{r['rounds']:,.0f}",
                f"{r['seconds']:.1f}",
            )
            for r in results
        ),
    )
    yield literal(
        "OPT is the reward of the best plan, and the share is how much of it a policy earns. A "
        "seed is one simulation. The seconds leave out compilation."
    )
    yield from violation_table(results, "policy")
    if any(r["heavy_tail"] for r in results):
        yield literal(HEAVY_TAIL)
    if pairs := [(d["policy"], d["minus"], *difference_cells(d)) for d in record["differences"]]:
        yield table(("policy", "minus", *DIFFERENCE_TITLES), pairs, PAIRED, names=2)
    if phased := [r for r in results if has_phases(r)]:
        yield table(
            (
                "policy",
                "left Phase I",
                "with true sets",
                "Phase I rounds",
                "its regret",
                "Phase II's",
            ),
            (
                (
                    r["policy"],
                    _share(r["identified"]),
                    _share(r["identified_correctly"]),
                    *(
                        number(r[key])
                        for key in ("phase_one_rounds", "phase_one_regret", "phase_two_regret")
                    ),
                )
                for r in phased
            ),
        )
    if ledger:
        rows = (
            (key.replace("_", " "), *(number(r["ledger"][key]) for r in results))
            for key in results[0]["ledger"]
        )
        yield table(("mean for a run", *(r["policy"] for r in results)), rows)
    if "qpu" in record:
        faults = ", ".join(f"{name} = {value}" for name, value in record["qpu"].items())
        yield literal(f"The processor had {faults}. The policies were told only what --noise says.")
    yield from map(literal, record["notes"])
    coherent = any(r["ledger"]["coherent_reward_queries"] > 0 for r in results)
    if coherent or any(is_quantum(r["policy"]) for r in results):
        yield literal("The quantum policies are simulated.", "dim")

"""Several policies on one problem, with the same seeds."""

import dataclasses
import functools
import itertools
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qbwk_jax.base import display, limits
from qbwk_jax.base.errors import InputError, unknown_name, whole_number
from qbwk_jax.files.named_policies import policy
from qbwk_jax.numerics.tails import warn_if_heavy
from qbwk_jax.policies import names
from qbwk_jax.policies.protocol import BasePolicy, Policy
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.relaxation import warn_if_uncertified
from qbwk_jax.quantum.faults import QPU
from qbwk_jax.simulation.job import batch_of, prepare
from qbwk_jax.simulation.run import Run
from qbwk_jax.studies import latex
from qbwk_jax.studies.statistics import (
    Mean,
    differences,
    regret_record,
    violation_record,
    violations,
)
from qbwk_jax.sweeps.chunks import Chunks, chunks_of, compile_all
from qbwk_jax.sweeps.in_memory import collect, root_key
from qbwk_jax.sweeps.machine import thread_count
from qbwk_jax.sweeps.optima import LONG_HORIZON, opt_per_round
from qbwk_jax.sweeps.progress import COMPILING, Stages, reporting

_SHOWN = ["regret", "regret_se", "regret_median", "regret_worst", "reward", "rounds"]
_PAIRED = ["policy", "minus", "paired difference", "95% interval"]
Policies = Sequence[str | BasePolicy] | Mapping[str, str | BasePolicy]
_CURVE_POINTS = 40


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Each policy's runs, by name. A notebook shows it as a table."""

    problem: Problem
    horizon: int
    seeds: int
    opt: float
    degenerate: bool
    checkpoints: np.ndarray
    runs: dict[str, Run]
    seconds: dict[str, float]  # Without compilation.
    compile_seconds: dict[str, float]  # These overlap.
    certified: bool = True
    batches: dict[str, float | None] = dataclasses.field(default_factory=dict)  # ρ, if in blocks.
    qpu: QPU | None = None
    delay: int = 0

    def summary(self) -> list[dict[str, Any]]:
        """The means over seeds and the tail of the regret, in one dict for each policy."""
        return [self._summary(name, runs) for name, runs in self.runs.items()]

    def differences(self, baseline: str | None = None) -> list[dict[str, Any]]:
        """The differences in regret between policies, paired by their seeds.

        Args:
            baseline: the policy to subtract from each other one. By default all pairs are taken.

        Returns:
            For each pair its `policy`, the one that it is `minus`, the mean `difference`, its
            `difference_se`, and the `lower` and `upper` end of its 95% interval.
        """
        if baseline is not None and baseline not in self.runs:
            raise unknown_name("policy", baseline, self.runs)
        return list(differences({name: run.regret for name, run in self.runs.items()}, baseline))

    def to_latex(self, baseline: str | None = None) -> str:
        """Tables of the regrets and of their paired differences, with 95% intervals.

        Args:
            baseline: as for `differences`.

        Returns:
            Two `tabular`s, which need the package `booktabs`.
        """
        regrets = [own | {"seeds": self.seeds} for own in self.summary()]
        return latex.tables(regrets, self.differences(baseline), ())

    def _summary(self, name: str, runs: Run) -> dict[str, Any]:
        def mean(values: Any) -> Any:
            return Mean.of(values).value.tolist()

        ours = {
            "policy": name,
            **regret_record(runs.regret),
            **violation_record(self.problem.resources, self.problem.limits, runs.violation),
            "reward": mean(runs.reward),
            "rounds": mean(runs.rounds),
            "batch": self.batches.get(name),
            "decisions": mean(runs.decisions),
            "pulls": dict(zip(self.problem.arms, mean(runs.pulls), strict=True)),
            **self._by_context(runs),
            "budget_left": dict(zip(self.problem.resources, mean(runs.budget_left), strict=True)),
            "ledger": {key: mean(values) for key, values in vars(runs.ledger).items()},
            "seconds": self.seconds[name],
            "compile_seconds": self.compile_seconds[name],
        }
        reported = {key: x for key, x in runs.info.items() if x.ndim == 1 or key == "readout"}
        return ours | {
            f"info_{key}" if key in ours else key: mean(x) for key, x in reported.items()
        }

    def _by_context(self, runs: Run) -> dict[str, Any]:
        if runs.context_pulls is None or runs.passes is None:
            return {}
        pulls, passes = (Mean.of(part).value.tolist() for part in (runs.context_pulls, runs.passes))
        rows = (dict(zip(self.problem.arms, own, strict=True)) for own in pulls)
        return {
            "context_pulls": dict(zip(self.problem.contexts, rows, strict=True)),
            "passes": dict(zip(self.problem.contexts, passes, strict=True)),
        }

    def __repr__(self) -> str:
        shown = self._shown()
        rows = [list(own.values()) for own in shown]
        title = f"Comparison at T = {self.horizon:,}, with {self.seeds:,} seeds:"
        text = f"{title}\n{display.grid(list(shown[0]), rows)}"
        return f"{text}\n\n{display.grid(_PAIRED, pairs)}" if (pairs := self._pairs()) else text

    def _shown(self) -> list[dict[str, Any]]:
        keys = "policy", *_SHOWN
        return [{key: own[key] for key in keys} | violations(own) for own in self.summary()]

    def _pairs(self) -> list[list[Any]]:
        return [
            [
                *(own[key] for key in ("policy", "minus", "difference")),
                display.span(own["lower"], own["upper"], own["difference_se"]),
            ]
            for own in self.differences()
        ]

    def _repr_html_(self) -> str:
        import pandas as pd

        table = pd.DataFrame(self._shown()).set_index("policy")
        pairs = pd.DataFrame(self._pairs(), columns=_PAIRED).round(2)
        return table.round(2).to_html() + pairs.to_html(index=False) * (len(pairs) > 0)


def named(policies: Policies) -> dict[str, BasePolicy]:
    return {
        label: policy(given) if isinstance(given, str) else given
        for label, given in labelled(policies).items()
    }


def labelled(policies: Policies) -> dict[str, str | BasePolicy]:
    """An object in a list has the name of the built-in policy that it equals, or of its class."""
    if isinstance(policies, str | Policy) or not policies:
        raise InputError(
            "policies must be a list of names and objects, or a dict from labels to those."
        )
    for given in policies.values() if isinstance(policies, Mapping) else policies:
        if not isinstance(given, str | Policy):
            hint = " Call the class to get one." if isinstance(given, type) else ""
            raise InputError(f"Each policy must be a name or a qb.Policy, not {given!r}.{hint}")
    if isinstance(policies, Mapping):
        return dict(policies)
    found: dict[str, str | BasePolicy] = {}
    for given in policies:
        label = given
        if not isinstance(label, str):
            taken = {*found, *(other for other in policies if isinstance(other, str))}
            stem = names.name_of(label) or type(label).__name__
            numbered = (f"{stem} {number}" for number in itertools.count(2))
            label = next(text for text in itertools.chain([stem], numbered) if text not in taken)
        found[label] = given
    return found


def compare(
    problem: Problem,
    policies: Policies,
    horizon: int,
    seeds: int = 1024,
    *,
    seed: int = 0,
    charge: str = "sample",
    curves: bool = True,
    progress: Stages | bool | None = None,
    batch: float | None = None,
    qpu: QPU | None = None,
    delay: int = 0,
) -> Comparison:
    """`sweep` for each of several policies, with the same seeds.

    Args:
        problem: the truth, which a policy never sees.
        policies: a list of names and objects, or a dict from labels to those.
        horizon: T.
        seeds: the number of runs.
        seed: the root of all keys.
        charge: as for `simulate`.
        curves: whether to record the regret over time.
        progress: called with the stage, the work done and its total. With True, it is shown.
        batch: as for `simulate`.
        qpu: as for `simulate`.
        delay: as for `simulate`.

    Returns:
        Each policy's `runs`, and their means as `summary()`. A notebook shows it as a table.
    """
    horizon, seeds = (
        whole_number("horizon", horizon, 1, limits.HORIZON),
        whole_number("seeds", seeds, 1, limits.SEEDS),
    )
    spacing = np.geomspace if horizon >= LONG_HORIZON else np.linspace
    first = 100 if horizon >= LONG_HORIZON else 0
    checkpoints = np.round(spacing(first, horizon, _CURVE_POINTS + 1)).astype(np.int64)
    checkpoints, chosen = checkpoints[: None if curves else 0], named(policies)
    chunks = {
        name: chunks_of(
            prepare(problem, own, horizon, checkpoints, charge, batch, qpu, delay),
            root_key(seed),
            seeds,
            threads=thread_count(),
        )
        for name, own in chosen.items()
    }
    with reporting(progress) as report:
        runs, seconds, compile_seconds = _timed(chunks, seeds, report or (lambda *_: None))
    optimum = next(iter(chunks.values())).optimum
    warn_if_uncertified(optimum, sets=bool(problem.sets))
    for name, own in runs.items():
        warn_if_heavy(name, own.regret)
    opt = opt_per_round(problem, horizon) * horizon
    batches = {name: batch_of(own, horizon, batch) for name, own in chosen.items()}
    return Comparison(
        problem,
        horizon,
        seeds,
        opt,
        bool(optimum.degenerate),
        checkpoints,
        runs,
        seconds,
        compile_seconds,
        bool(optimum.certified),
        {name: None if rho is None else float(np.asarray(rho)) for name, rho in batches.items()},
        qpu,
        int(delay),
    )


def _timed(
    chunks: dict[str, Chunks], seeds: int, report: Stages
) -> tuple[dict[str, Run], dict[str, float], dict[str, float]]:
    """The runs, their seconds, and those of their compilation."""
    taken = compile_all(list(chunks.values()), functools.partial(report, COMPILING))
    runs, seconds = {}, {}
    for name, runner in chunks.items():
        report(name, 0, seeds)
        began = time.perf_counter()
        runs[name] = collect(runner, seeds, functools.partial(report, name))
        seconds[name] = time.perf_counter() - began
    return runs, seconds, dict(zip(chunks, taken, strict=True))

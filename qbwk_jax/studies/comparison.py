"""Several policies on one problem, with the same seeds."""

import dataclasses
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.numerics.tails import warn_if_heavy
from qbwk_jax.policies import names
from qbwk_jax.policies.protocol import Policy
from qbwk_jax.problems.analysis import warn_if_uncertified
from qbwk_jax.problems.problem import Problem
from qbwk_jax.simulation.job import batch_of, prepare
from qbwk_jax.simulation.run import Run
from qbwk_jax.studies.statistics import Mean, regret_record
from qbwk_jax.sweeps.chunks import chunks_of, compile_all
from qbwk_jax.sweeps.in_memory import collect, root_key
from qbwk_jax.sweeps.machine import thread_count
from qbwk_jax.sweeps.optima import LONG_HORIZON, opt_per_round, relaxation

Stages = Callable[[str, int, int], None]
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

    def summary(self) -> list[dict[str, Any]]:
        """The means over seeds and the tail of the regret, in one dict for each policy."""
        return [self._summary(name, runs) for name, runs in self.runs.items()]

    def _summary(self, name: str, runs: Run) -> dict[str, Any]:
        def mean(values: Any) -> Any:
            return Mean.of(values).value.tolist()

        return {
            "policy": name,
            **regret_record(runs.regret),
            "reward": mean(runs.reward),
            "rounds": mean(runs.rounds),
            "batch": self.batches.get(name),
            "decisions": mean(runs.decisions),
            "pulls": dict(zip(self.problem.arms, mean(runs.pulls), strict=True)),
            "budget_left": dict(zip(self.problem.resources, mean(runs.budget_left), strict=True)),
            "ledger": {key: mean(values) for key, values in vars(runs.ledger).items()},
            **{key: mean(values) for key, values in runs.info.items() if values.ndim == 1},
            "seconds": self.seconds[name],
            "compile_seconds": self.compile_seconds[name],
        }

    def _repr_html_(self) -> str:
        import pandas as pd

        table = pd.DataFrame(self.summary()).set_index("policy")
        shown = ["regret", "regret_se", "regret_median", "regret_worst", "reward", "rounds"]
        return table[shown].round(2).to_html()


def named(policies: Sequence[str] | Mapping[str, Policy]) -> dict[str, Policy]:
    if isinstance(policies, str) or not policies:
        raise InputError("policies must be a list of names, or a dict from labels to policies.")
    return (
        dict(policies)
        if isinstance(policies, Mapping)
        else {name: names.policy(name) for name in policies}
    )


def compare(
    problem: Problem,
    policies: Sequence[str] | Mapping[str, Policy],
    horizon: int,
    seeds: int = 1024,
    *,
    seed: int = 0,
    charge: str = "sample",
    curves: bool = True,
    progress: Stages | None = None,
    batch: float | None = None,
) -> Comparison:
    """`sweep` for each of several policies, with the same seeds.

    Args:
        problem: the truth, which a policy never sees.
        policies: a list of names, or a dict from labels to policies.
        horizon: T.
        seeds: the number of runs.
        seed: the root of all keys.
        charge: as for `simulate`.
        curves: whether to record the regret over time.
        progress: called with the stage, the work done and its total.
        batch: as for `simulate`.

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
    report = progress or (lambda *_: None)
    chunks = {
        name: chunks_of(
            prepare(problem, policy, horizon, checkpoints, charge, batch),
            root_key(seed),
            seeds,
            threads=thread_count(),
        )
        for name, policy in chosen.items()
    }
    taken = compile_all(list(chunks.values()), functools.partial(report, "compiling"))
    compile_seconds, runs, seconds = dict(zip(chunks, taken, strict=True)), {}, {}
    optimum = relaxation(problem)
    warn_if_uncertified(optimum)
    for name, runner in chunks.items():
        report(name, 0, seeds)
        began = time.perf_counter()
        runs[name] = collect(runner, seeds, functools.partial(report, name))
        seconds[name] = time.perf_counter() - began
        warn_if_heavy(name, runs[name].regret)
    opt = opt_per_round(problem, horizon) * horizon
    batches = {name: batch_of(policy, horizon, batch) for name, policy in chosen.items()}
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
    )

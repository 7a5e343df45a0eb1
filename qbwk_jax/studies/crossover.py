"""The horizon from which a quantum policy wins, and the hardware that it needs."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.files.named_policies import argument_names, policy, policy_in
from qbwk_jax.files.own_code import is_reference
from qbwk_jax.numerics.tails import Tail, warn_if_heavy
from qbwk_jax.policies import names
from qbwk_jax.policies.allocator import DEFAULT_BATCH
from qbwk_jax.policies.door import memory_of
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.problems.kinds import warn_if_violable
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.relaxation import warn_if_uncertified
from qbwk_jax.quantum.estimator import LEARN
from qbwk_jax.quantum.faults import QPU
from qbwk_jax.simulation.job import prepare
from qbwk_jax.studies.bracketing import bracket
from qbwk_jax.studies.comparison import Policies, Stages, labelled
from qbwk_jax.studies.statistics import Mean
from qbwk_jax.sweeps.chunks import Chunks, chunks_of, compile_all
from qbwk_jax.sweeps.in_memory import collect, root_key
from qbwk_jax.sweeps.machine import thread_count
from qbwk_jax.sweeps.optima import long_run_floors, relaxation
from qbwk_jax.sweeps.threads import Progress

Limit = tuple[tuple[str, Any], ...]  # The hardware's options; none for ideal hardware.
QUANTUM = ("q-primal-dual", "q-two-phase", "q-ucb", "q-thompson", "q-shots")
_SIGNIFICANT = 2.0  # Standard errors.


@dataclasses.dataclass(frozen=True)
class Crossing:
    """From which horizon `policy` stays below `rival`.

    `low` and `high` are horizons that were run: the last clear loss, and the first of the clear
    wins that last to the end. `horizon` is interpolated between the nearest runs. All three are
    None unless it wins at the longest horizon by two standard errors. Without a clear loss, `low`
    is the shortest horizon; without a clear win, `high` is None.
    """

    policy: str
    rival: str  # The twin's name, or "best classical".
    noise: float | None
    max_run: int | None
    horizon: float | None
    low: float | None
    high: float | None
    saving: float  # The regret saved at the longest horizon.
    saving_se: float
    tried: tuple[int, ...] = ()  # The horizons that the bracket rests on.


@dataclasses.dataclass(frozen=True)
class Crossover:
    horizons: list[int]
    seeds: int
    regrets: dict[str, np.ndarray]  # On ideal hardware, by horizon and seed.
    best_classical: list[str]  # At each horizon.
    crossings: list[Crossing]
    batch: float | None = None  # ρ, if every horizon ran in blocks.
    classical_floor: float = math.nan
    qpu: QPU | None = None  # If there is one, "ideal hardware" stands for it.
    quantum_floor: float = math.nan


def crossover(
    problem: Problem,
    horizon: int = 100_000,
    seeds: int = 128,
    *,
    policies: Policies = QUANTUM,
    noise: Sequence[float | str] | str = (),
    max_run: Sequence[int] = (),
    seed: int = 0,
    charge: str = "sample",
    progress: Stages | None = None,
    qpu: QPU | None = None,
    **options: Any,
) -> Crossover:
    """Find the horizon from which each quantum policy stays below its classical rivals.

    It runs them, their twins and `thompson` in half decades. Each crossing is then narrowed by
    running horizons inside its bracket, with up to 16 times the seeds where the sign is unclear.

    Args:
        problem: the truth, which a policy never sees.
        horizon: the longest.
        seeds: the number of runs at each horizon.
        policies: names and objects, as for `compare`. An object is set against the built-in
            classical policy of its class, or else against `thompson`.
        noise: rates to try, each by itself, on the policies that win on ideal hardware. With
            a `qpu`, they are rates for every policy to assume. With `"learn"`, `q-shots` learns
            the noise in place of assuming none, and is the only policy by default.
        max_run: caps to try likewise.
        seed: the root of all keys.
        charge: as for `simulate`.
        progress: called with the stage, the work done and its total.
        qpu: as for `simulate`. It takes the place of ideal hardware.
        **options: go to `qb.policy`, for each name. Beyond T = 1e9, `batch` is 0.05 at every
            horizon.

    Returns:
        `crossings`, each with its `horizon` between `low` and `high`, and all the `regrets`.
    """
    horizon, seeds = (
        whole_number("horizon", horizon, 1, limits.HORIZON),
        whole_number("seeds", seeds, 2, limits.SEEDS),
    )
    noise = [noise] if isinstance(noise, str) else list(noise)
    if LEARN in noise:
        noise, options = [rate for rate in noise if rate != LEARN], options | {"noise": LEARN}
    if policies is QUANTUM and (options.get("noise") or options.get("bias")):
        policies = ["q-shots"]
    elif policies is QUANTUM and (problem.sets or problem._kinds):
        policies = names.playable(QUANTUM, problem)
    chosen = labelled(policies)
    for given in chosen.values():
        if isinstance(given, str) and given in names.POLICIES and not names.is_quantum(given):
            raise InputError(
                "crossover takes quantum policies, and runs their twins itself. Choose among "
                f"{', '.join(QUANTUM)}, or give one of your own."
            )
    hardware: list[Limit] = [(("noise", rate),) for rate in noise]
    hardware += [(("max_run", cap),) for cap in max_run]
    steps = max(math.floor(2 * math.log10(horizon / 100) + 1e-9), 0)
    horizons = [round(horizon / 10 ** (step / 2)) for step in range(steps, -1, -1)]

    if options.get("batch") is None and horizon > limits.ROUNDS:
        options["batch"] = DEFAULT_BATCH
    options |= _shared_memory(chosen.values(), options.get("memory"))
    trials = _Trials(problem, chosen, seeds, seed, charge, options, progress, qpu)
    twins = {label: names.twin_of(trials.built(label, ())) for label in chosen}
    if clashes := [label for label in chosen if label in (*twins.values(), "thompson")]:
        raise InputError(
            f"crossover runs {clashes[0]} itself, as a rival. Give it quantum policies or your own."
        )
    for label, limit in itertools.product(chosen, hardware):
        trials.built(label, limit)  # A bad value is better found before the long part.
    warn_if_uncertified(relaxation(problem), sets=bool(problem.sets))
    warn_if_violable(problem._kinds, "A crossover")
    floors = long_run_floors(problem, horizon)
    classical = list(dict.fromkeys([*twins.values(), "thompson"]))
    regrets = trials.grid([*chosen, *classical], (), horizons)
    for name, by_horizon in regrets.items():
        if heavy := [
            pair for pair in zip(horizons, by_horizon, strict=True) if Tail.of(pair[1]).heavy
        ]:
            warn_if_heavy(f"{name} at T = {heavy[-1][0]:,}", heavy[-1][1])
    best = [
        min(classical, key=lambda name: regrets[name][index].mean())
        for index in range(len(horizons))
    ]

    def crossing(name: str, limit: Limit, label: str, rivals: Sequence[str]) -> Crossing:
        def savings(rounds: int, factor: int) -> np.ndarray:
            above = int(np.searchsorted(horizons, rounds))
            nearby = dict.fromkeys(rivals[above - (horizons[above] != rounds) : above + 1])
            least = min((trials.regrets(r, (), rounds, factor) for r in nearby), key=np.mean)
            return least - trials.regrets(name, limit, rounds, factor)

        saving, se = map(float, Mean.of(savings(horizon, 1)))
        own = trials.regrets(name, limit, horizon, 1)
        if limit and label != "best classical":
            warn_if_heavy(f"{name} with {limit[0][0]} {limit[0][1]:g}", own)
        case = name, label, dict(limit).get("noise"), dict(limit).get("max_run")
        if not saving > _SIGNIFICANT * se:
            return Crossing(*case, None, None, None, saving, se)
        found = bracket(horizons, savings)
        return Crossing(*case, found.horizon, found.low, found.high, saving, se, found.tried)

    def crossings(labels: Iterable[str], limit: Limit) -> list[Crossing]:
        found = []
        for name in dict.fromkeys(labels):
            twin = twins[name]
            found.append(crossing(name, limit, twin, [twin] * len(horizons)))
            found.append(crossing(name, limit, "best classical", best))
        return found

    results = crossings(chosen, ())
    winners = [result.policy for result in results if result.horizon is not None or qpu is not None]
    for limit in hardware:
        results += crossings(winners, limit)
    return Crossover(
        horizons, seeds, regrets, best, results, options.get("batch"), qpu=qpu, **floors
    )


def _on_hardware(label: str, given: BasePolicy, limit: Limit) -> BasePolicy:
    """The same policy, with this noise or cap in each estimator among its fields."""
    if not names.estimators_in(given):
        raise InputError(
            f"To try {limit[0][0]} on {label}, its quantum estimator must be one of its fields."
        )
    checked: Any = names.estimator_named("shots", **dict(limit))

    def limited(estimator: Any) -> Any:
        changed = copy.copy(estimator)
        for name, _ in limit:
            object.__setattr__(changed, name, getattr(checked, name))
            if name == "noise" and getattr(changed, "learns_noise", None):
                object.__setattr__(changed, "learns_noise", None)
        return changed

    return eqx.tree_at(names.estimators_in, given, replace_fn=limited)


def _shared_memory(policies: Iterable[str | BasePolicy], given: Any) -> dict[str, float]:
    """Where the world changes, a rival without the memory would lose for that alone."""
    own = (memory_of(policy) for policy in policies if not isinstance(policy, str))
    found = {float(memory.rounds) for memory in own if memory is not None}
    if len(found | ({float(given)} if given else set())) > 1:
        raise InputError("crossover gives all policies one memory, but these have different ones.")
    return {"memory": found.pop()} if found else {}


@dataclasses.dataclass
class _Trials:
    """Each policy's regrets by horizon, run when first asked for and extended by more seeds."""

    problem: Problem
    chosen: dict[str, str | BasePolicy]
    seeds: int
    seed: int
    charge: str
    options: dict[str, Any]
    progress: Stages | None
    qpu: QPU | None
    done: dict[tuple[str, Limit, int], np.ndarray] = dataclasses.field(default_factory=dict)

    def built(self, label: str, limit: Limit) -> BasePolicy:
        given = self.chosen.get(label, label)
        if isinstance(given, str) and not is_reference(given):
            return policy(given, **self.options | dict(limit))
        if isinstance(given, str):
            takes = argument_names(given, Path())
            passed = {key: value for key, value in limit if key in takes}
            given = policy_in(Path(), given, self.options | passed | {"batch": None})
            limit = tuple(pair for pair in limit if pair[0] not in passed)
        return _on_hardware(label, given, limit) if limit else given

    def _chunks(self, name: str, limit: Limit, horizon: int) -> Chunks:
        batch = self.options.get("batch")
        job = prepare(
            self.problem, self.built(name, limit), horizon, None, self.charge, batch, self.qpu
        )
        return chunks_of(job, root_key(self.seed), self.seeds, threads=thread_count())

    def _report(self, stage: str, done: int, total: int) -> None:
        if self.progress is not None:
            self.progress(stage, done, total)

    def grid(self, chosen: list[str], limit: Limit, horizons: list[int]) -> dict[str, np.ndarray]:
        runners = [self._chunks(name, limit, horizons[0]) for name in chosen]
        compile_all(runners, functools.partial(self._report, "compiling"))
        work, total = 0, len(chosen) * sum(horizons)
        for horizon, name in itertools.product(horizons, chosen):
            self._extend(name, limit, horizon, self.seeds)
            self._report(
                "ideal hardware" if self.qpu is None else "on the QPU",
                work := work + horizon,
                total,
            )
        return {name: np.stack([self.done[name, limit, h] for h in horizons]) for name in chosen}

    def regrets(self, name: str, limit: Limit, horizon: int, factor: int) -> np.ndarray:
        stage = " ".join([name, *(f"with {key} {value:g}" for key, value in limit)])
        report = functools.partial(self._report, f"{stage} at T = {horizon:,}")
        return self._extend(name, limit, horizon, factor * self.seeds, report)

    def _extend(
        self, name: str, limit: Limit, horizon: int, seeds: int, progress: Progress | None = None
    ) -> np.ndarray:
        known = self.done.get((name, limit, horizon), np.zeros(0))
        if known.size < seeds:
            more = collect(self._chunks(name, limit, horizon), seeds, progress, known.size)
            known = self.done[name, limit, horizon] = np.append(known, more.regret)
        return known[:seeds]

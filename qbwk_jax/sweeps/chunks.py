"""Ranges of a job's seeds, in chunks that fit, each played in calls of under a second."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from qbwk_jax._compiler import CPU_WIDTH
from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.base.settings import is_eager
from qbwk_jax.numerics.randomness import seed_key
from qbwk_jax.simulation.engine import play
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.run import Run
from qbwk_jax.simulation.simulator import RunState, Simulator
from qbwk_jax.simulation.world import IMPOSSIBLE_ACTION
from qbwk_jax.sweeps import machine
from qbwk_jax.sweeps.compiling import Compiled, compiled, once, signature, unplaced
from qbwk_jax.sweeps.machine import Placement
from qbwk_jax.sweeps.optima import relaxation, relaxer
from qbwk_jax.sweeps.programs import CompiledLoop, Summary, compile_loop, opening
from qbwk_jax.sweeps.threads import stop_if_abandoned

Ticks = Callable[[float], None]  # Told how many more seeds' worth of work is done.
# Widths are multiples of a vector register, so that every seed takes the same instructions.
_VECTOR = 16
_LONE_ENTRIES = 2**17  # A problem with more means than this fills a CPU with one seed.
_WIDEST = 2**17  # On one accelerator.
_CALL_SECONDS, _FIRST_STEPS = 0.4, 8


def widest(job: Job, target: str) -> int:
    """The most seeds for one device, memory aside. On a CPU, they are to stay in its cache."""
    if job.is_sequential(target):
        return 1
    if target in ("gpu", "tpu"):
        return _WIDEST
    entries = math.prod(eqx.filter_eval_shape(job.problem.outcomes.means).shape)
    if entries > _LONE_ENTRIES:
        return 1
    return int(np.clip(_power_below(2**14 / entries), _VECTOR, CPU_WIDTH))


def _power_below(number: float) -> int:
    return 2 ** max(math.floor(math.log2(number)), 0)


def _next_steps(steps: int, seconds: float, target: float) -> int:
    return math.ceil(steps * min(target / seconds, 16))


class _Parts(NamedTuple):
    opener: Compiled
    program: CompiledLoop
    prelude: Compiled
    summary: Summary


class Chunks:
    """Runs any range of a job's seeds. Callers ask for `size` at a time."""

    def __init__(
        self,
        job: Job,
        key: PRNGKeyArray,
        seeds: int,
        chunk_size: int | None = None,
        threads: int = 1,
    ) -> None:
        self.placement = Placement.of(job)
        job, self.devices = unplaced(self.placement.job), self.placement.devices
        count, most = len(self.devices), widest(job, self.placement.target)
        if chunk_size is None:
            share = 2 ** math.ceil(math.log2(-(-seeds // (count * threads))))
            chunk_size = min(most, max(share, _VECTOR)) * count
        self.size = whole_number("The chunk size", chunk_size, 1, limits.SEEDS)
        self.lanes = min(-(-self.size // (count * _VECTOR)) * _VECTOR, most)  # On each device.
        self.job, self.key = job, np.asarray(jax.random.key_data(key))
        self._parts: dict[int, _Parts] = {}  # For each number of lanes.
        self._fixed: dict[int, list[Any]] = {}
        self._budget = machine.chunk_budget(self.devices)

    def opener(self) -> Compiled:
        """Gives the simulator, and a run at its start."""
        optimum = None if self.job.in_64_bits else relaxer(self.job.problem).shapes
        with self.placement.entered():
            return compiled(opening, self.job, optimum)

    def entries_of_state(self) -> int:
        return sum(part.size for part in jax.tree.leaves(self.opener().shapes[1]))

    def trace(self, lanes: int | None = None) -> _Parts:
        """Start each compilation that this process has not yet made for these shapes."""
        lanes = lanes or self.lanes
        if lanes not in self._parts:
            opener, sequential = self.opener(), self.job.is_sequential(self.placement.target)
            with self.placement.entered():
                simulator, start = opener.shapes
                program = once(
                    (signature(simulator, start), self.devices, self.job.fingerprint, lanes),
                    lambda: compile_loop(simulator, start, lanes, self.devices, sequential),
                )
                prelude = program.prelude(simulator, start)
                summary = Summary.of(simulator, start, program.width)
            if program.loop.obstacle and not self._parts:
                warnings.warn(
                    f"{type(self.job.policy).__name__} uses {program.loop.obstacle}, which only "
                    "plain vmap can batch. The results are the same, but a sweep may be several "
                    "times slower than without it.",
                    stacklevel=3,
                )
            self._parts[lanes] = _Parts(opener, program, prelude, summary)
        return self._parts[lanes]

    def compiled_at(self) -> float:
        """Wait for the compilations, and give the time at which the last one ended."""
        opener, program, prelude, summary = self.trace(self._fitting().lanes)
        return max(part.compilation.ended for part in (opener, program, prelude, *summary))

    @functools.cached_property
    def _opening(self) -> tuple[Simulator, RunState]:
        optimum = None if self.job.in_64_bits else relaxation(self.job.problem)
        with self.placement.entered():
            return self.trace().opener(self.job, optimum)

    def run(self, start: int, stop: int, ticks: Ticks | None = None) -> Run:
        """Seeds `start` to `stop`, as NumPy arrays."""
        parts = []
        while start < stop:
            program = self._fitting()
            end = min(start + program.width, stop)
            try:
                parts.append(self._play(program, start, end, ticks or (lambda _: None)))
                start = end
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                self._narrow(program.lanes, error)
        return checked(concatenated(parts))

    def _play(self, program: CompiledLoop, start: int, stop: int, ticks: Ticks) -> Run:
        seeds = np.minimum(np.arange(start, start + program.width), stop - 1).astype(np.int32)
        simulator, run_state = self._opening
        summary = self.trace(program.lanes).summary
        steps, pause, done, target = _FIRST_STEPS, 0, 0.0, 0.0
        with self.placement.entered():
            if program.lanes not in self._fixed:
                self._fixed[program.lanes] = program.fixed(simulator, run_state, self.key)
            fixed = self._fixed[program.lanes]
            carry = program.loop.widen(run_state, program.lanes, program.devices)
            while True:
                stop_if_abandoned()
                began, pause = time.perf_counter(), min(pause + steps, 2**31 - 1)
                carry, (rounds, finished) = program.advance(fixed, pause, seeds, carry)
                if np.asarray(finished).all():
                    break
                seconds = time.perf_counter() - began
                # The first is nearly all what every call costs.
                target = target or max(_CALL_SECONDS, 3 * seconds)
                steps = _next_steps(steps, seconds, target)
                played = np.asarray(rounds)[: stop - start].sum(dtype=float) / self.job.length
                ticks(played - done)
                done = played
            last = jax.tree.unflatten(program.loop.structure, carry)
            runs = summary(simulator, last, program.width)
        ticks(stop - start - done)
        return jax.tree.map(lambda x: np.array(x)[: stop - start], runs)

    def _fitting(self) -> CompiledLoop:
        """The program, at a width that its own memory analysis allows."""
        budget = self._budget
        while True:
            lanes = self.lanes
            try:
                program = self.trace(lanes).program
                needed = program.bytes_on_a_device
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                self._narrow(lanes, error)
                continue
            if lanes == 1 or needed <= budget:
                return program
            self.lanes = min(_power_below(lanes * budget / needed), self.lanes)

    def _narrow(self, lanes: int, error: BaseException) -> None:
        if not machine.is_exhaustion(error):
            raise error
        if lanes == 1:
            raise machine.OutOfMemory(
                "Even one seed at a time does not fit in memory. Lower the number of arms, "
                "resources or checkpoints or, with the statevector, the horizon"
            ) from None
        self.lanes = min(_power_below(lanes / 4), self.lanes)


class _EagerChunks(Chunks):
    """Under `jax.disable_jit`: one seed after another, and nothing is traced."""

    def trace(self, lanes: int | None = None) -> Any:
        return None

    def compiled_at(self) -> float:
        return time.perf_counter()

    def entries_of_state(self) -> int:
        return 0

    def run(self, start: int, stop: int, ticks: Ticks | None = None) -> Run:
        parts, root = [], jax.random.wrap_key_data(jax.numpy.asarray(self.key), impl="threefry2x32")
        for seed in range(start, stop):
            with self.placement.entered():
                run, _ = play(self.job, None, seed_key(root, seed))
            parts.append(jax.tree.map(lambda x: np.asarray(x)[None], run))
            if ticks is not None:
                ticks(1)
        return checked(concatenated(parts))


def chunks_of(
    job: Job, key: PRNGKeyArray, seeds: int, chunk_size: int | None = None, threads: int = 1
) -> Chunks:
    machine.warn_if_repeated()
    return (_EagerChunks if is_eager() else Chunks)(job, key, seeds, chunk_size, threads)


def checked(runs: Run) -> Run:
    if np.isnan(runs.regret).any():
        raise InputError(f"{IMPOSSIBLE_ACTION} qb.check_policy helps to find it.")
    return runs


def concatenated(parts: list[Run]) -> Run:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def compile_all(runners: Sequence[Chunks], report: Callable[[int, int], None]) -> list[float]:
    """Gives each one's seconds, from the start of its tracing to its being ready."""
    count, began, ended = len(runners), {}, {}
    report(0, 2 * count)
    for done, runner in enumerate(_in_order_of_tracing(runners), 1):
        began[runner] = time.perf_counter()
        runner.trace()
        ended[runner] = time.perf_counter()
        report(done, 2 * count)
    for done, runner in enumerate(began, count + 1):
        ended[runner] = max(runner.compiled_at(), ended[runner])
        report(done, 2 * count)
    return [ended[runner] - began[runner] for runner in runners]


def _in_order_of_tracing(runners: Sequence[Chunks]) -> Iterator[Chunks]:
    """One at once, to give the cores work. Then the largest states, so that they end together."""
    yield from runners[:1]
    yield from sorted(runners[1:], key=lambda runner: runner.entries_of_state(), reverse=True)

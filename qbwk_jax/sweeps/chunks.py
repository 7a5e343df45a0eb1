"""Ranges of a job's seeds, in chunks that fit, each played in calls of under a second."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from qbwk_jax._compiler import CPU_WIDTH
from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.base.settings import is_eager
from qbwk_jax.numerics.randomness import seed_key
from qbwk_jax.problems.relaxation import Relaxation
from qbwk_jax.simulation.engine import play
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.run import Run
from qbwk_jax.simulation.world import IMPOSSIBLE_ACTION
from qbwk_jax.sweeps import machine
from qbwk_jax.sweeps.compiling import Compiled, first_at_hand, once, unplaced
from qbwk_jax.sweeps.machine import Placement
from qbwk_jax.sweeps.optima import entries_of, relaxation, relaxer
from qbwk_jax.sweeps.padding import padded, unpadded
from qbwk_jax.sweeps.programs import CompiledLoop, Opened, Summary
from qbwk_jax.sweeps.threads import stop_if_abandoned

Ticks = Callable[[float], None]  # Told how many more seeds' worth of work is done.
# Widths are multiples of a vector register, so that every seed takes the same instructions.
_VECTOR = 16
_LONE_ENTRIES = 2**17  # A problem with more means than this fills a CPU with one seed.
_LONE_ENTRIES_IN_BLOCKS = 2**10  # Seeds would wait for each other's pivots and pairs.
_WIDEST = 2**17  # On one accelerator.
_BRIEF_WORK, _ROUNDS_FOR_A_BLOCK = 2e8, 20  # The first is in seeds times rounds times means.
_CALL_SECONDS, _FIRST_STEPS = 0.4, 8


def widest(job: Job, target: str) -> int:
    """The most seeds for one device, memory aside. On a CPU, they are to stay in its cache."""
    if job.is_sequential(target):
        return 1
    if target in ("gpu", "tpu"):
        return _WIDEST
    entries = entries_of(job.problem)
    if entries > (_LONE_ENTRIES if job.batch is None else _LONE_ENTRIES_IN_BLOCKS):
        return 1
    return int(np.clip(_power_below(2**14 / entries), _VECTOR, CPU_WIDTH))


def _power_below(number: float) -> int:
    return 2 ** max(math.floor(math.log2(number)), 0)


def _next_steps(steps: int, seconds: float, target: float) -> int:
    return math.ceil(steps * min(target / seconds, 16))


def _is_brief(job: Job, seeds: int) -> bool:
    """Whether it is over sooner than a program of a better width would be compiled."""
    rounds = job.length
    if job.batch is not None:
        rounds = min(rounds, round(_ROUNDS_FOR_A_BLOCK * math.log(rounds + 1) / float(job.batch)))
    return seeds * rounds * entries_of(job.problem) <= _BRIEF_WORK


class _Parts(NamedTuple):
    program: CompiledLoop
    relaxer: Compiled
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
        self.job, self.devices = padded(unplaced(self.placement.job)), self.placement.devices
        self.key, self._checkpoints = np.asarray(jax.random.key_data(key)), job.checkpoints.size
        count, most = len(self.devices), widest(self.job, self.placement.target)
        if chunk_size is None:
            share = 2 ** math.ceil(math.log2(-(-seeds // (count * threads))))
            chunk_size = self._at_hand(min(most, max(share, _VECTOR)), most, seeds) * count
        self.size = whole_number("The chunk size", chunk_size, 1, limits.SEEDS)
        self.lanes = min(-(-self.size // (count * _VECTOR)) * _VECTOR, most)  # On each device.
        self._parts: dict[int, _Parts] = {}  # For each number of lanes.
        self._opened: dict[int, Opened] = {}
        self._budget = machine.chunk_budget(self.devices)

    def _at_hand(self, best: int, most: int, seeds: int) -> int:
        """The `best` number of lanes or, for a brief job, a near one that needs no compiling."""
        near = (best * 2**power for power in (1, -1, 2, -2, 3, -3, 4, -4))
        # How many blocks a run takes is only a guess.
        most = most if self.job.batch is None else min(most, 4 * best)
        widths = [int(x) for x in near if _VECTOR <= x <= most]
        widths = [best, *(x for x in widths if _is_brief(self.job, max(seeds, x)))]
        with self.placement.entered():
            return widths[first_at_hand([(self.job, x) for x in widths], self.devices) or 0]

    def trace(self, lanes: int | None = None) -> _Parts:
        """Start each compilation that this process has not yet made for these shapes."""
        lanes, job = lanes or self.lanes, self.job
        if lanes not in self._parts:
            sequential = job.is_sequential(self.placement.target)
            build = functools.partial(CompiledLoop.of, job, lanes, self.devices, sequential)
            with self.placement.entered():
                program = once((job, lanes), self.devices, build)
                simulator, start, _ = program.opener.shapes
                summary = Summary.of(simulator, start, program.width)
                parts = _Parts(program, relaxer(job.problem), summary)
            if program.obstacle and not self._parts:
                warnings.warn(
                    f"{type(job.policy).__name__} uses {program.obstacle}, which only "
                    "plain vmap can batch. The results are the same, but a sweep may be several "
                    "times slower than without it.",
                    stacklevel=3,
                )
            self._parts[lanes] = parts
        return self._parts[lanes]

    def compiled_at(self) -> float:
        """Wait for the compilations, and give the time at which the last one ended."""
        program, solver, summary = self.trace(self._fitting().lanes)
        return max(part.compilation.ended for part in (program, program.opener, solver, *summary))

    @functools.cached_property
    def optimum(self) -> Relaxation:
        with self.placement.entered():
            return self.trace().relaxer(self.job.problem)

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
        return checked(unpadded(concatenated(parts), self._checkpoints))

    def _play(self, program: CompiledLoop, start: int, stop: int, ticks: Ticks) -> Run:
        seeds = np.arange(start, start + program.width)
        seeds = np.where(seeds < stop, seeds, -1).astype(np.int32)
        summary = self.trace(program.lanes).summary
        steps, pause, done, target = _FIRST_STEPS, 0, 0.0, 0.0
        with self.placement.entered():
            if program.lanes not in self._opened:
                self._opened[program.lanes] = program.opened(self.job, self.optimum, self.key)
            simulator, run_state, fixed = self._opened[program.lanes]
            carry = program.widened(run_state)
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
            last = jax.tree.unflatten(jax.tree.structure(run_state), carry)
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

    def _at_hand(self, best: int, most: int, seeds: int) -> int:
        return best

    @functools.cached_property
    def optimum(self) -> Relaxation:
        return relaxation(self.job.problem)

    def run(self, start: int, stop: int, ticks: Ticks | None = None) -> Run:
        parts, root = [], jax.random.wrap_key_data(jax.numpy.asarray(self.key), impl="threefry2x32")
        for seed in range(start, stop):
            with self.placement.entered():
                run, _ = play(self.job, None, seed_key(root, seed))
            parts.append(jax.tree.map(lambda x: np.asarray(x)[None], run))
            if ticks is not None:
                ticks(1)
        return checked(unpadded(concatenated(parts), self._checkpoints))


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
    """One at once, to give the cores work. Then the largest policies, so that they end together."""
    yield from runners[:1]
    yield from sorted(runners[1:], key=lambda runner: -len(jax.tree.leaves(runner.job.policy)))

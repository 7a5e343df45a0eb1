"""Whether this machine's back end gives the answers that are known, and how fast it is."""

import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax._compiler import target, targeting
from qbwk_jax.base.settings import chosen_devices, on_device
from qbwk_jax.files.loading import load
from qbwk_jax.numerics.randomness import seed_key
from qbwk_jax.policies.names import policy
from qbwk_jax.problems.analysis import analyze
from qbwk_jax.problems.problem import Problem
from qbwk_jax.quantum import Oracle, outcome_law
from qbwk_jax.simulation.job import Job, prepare
from qbwk_jax.simulation.run import Run
from qbwk_jax.sweeps.chunks import Chunks, chunks_of, compile_all
from qbwk_jax.sweeps.in_memory import collect, root_key
from qbwk_jax.sweeps.machine import thread_count
from qbwk_jax.sweeps.threads import Progress
from qbwk_jax.sweeps.versions import Versions, versions

_STANDARD_ERRORS = 4.5  # A sound machine then fails a check less than once in 100,000 times.
_SEEDS, _ACCELERATOR_SEEDS = 512, 16_384
_TIMED_ROUNDS = 5000


class Check(NamedTuple):
    name: str
    found: float
    expected: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return abs(self.found - self.expected) <= self.tolerance


class SelfTest(NamedTuple):
    devices: list[str]
    program: str
    versions: Versions
    checks: list[Check]
    rounds_per_second: dict[str, float]

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def selftest(progress: Callable[[str], Progress]) -> SelfTest:
    """`progress` gives the callback for a stage of the work."""
    devices = chosen_devices()
    seeds = _SEEDS if devices[0].platform == "cpu" else _ACCELERATOR_SEEDS

    def runner(job: Job) -> Chunks:
        return chunks_of(job, root_key(0), seeds, threads=thread_count())

    # Between them they take rare branches, pivots, noise, shots and blocks.
    resources, close = load("two-resources"), load("close-rewards")
    compared = {
        "q-primal-dual in rounds": prepare(resources, policy("q-primal-dual"), 2000),
        "q-shots under noise, in rounds": prepare(resources, policy("q-shots", noise=0.01), 2000),
        "q-shots under noise, in blocks": prepare(
            close, policy("q-shots", noise=0.01), 10**6, batch=0.1
        ),
    }
    # Every other pull costs a unit, on average, and the budget is half of the horizon.
    lone = Problem.bernoulli([1.0], [[0.5]], [0.5])
    known = {
        "one arm in rounds": prepare(lone, policy("primal-dual"), 2000),
        "one arm in blocks": prepare(lone, policy("primal-dual"), 10**6, batch=0.05),
    }
    own = {name: runner(job) for name, job in (known | compared).items()}
    compile_all(list(own.values()), progress("compiling"))
    with on_device(jax.local_devices(backend="cpu")[0]), targeting("plain"):
        plain = {
            name: chunks_of(job, root_key(0), _SEEDS, _SEEDS) for name, job in compared.items()
        }
        compile_all(list(plain.values()), progress("compiling the plain program"))

    checks = [_random_bits(), _optimum(), _amplitude_estimation()]
    for done, (name, chunks) in enumerate(own.items(), 1):
        regrets = collect(chunks, seeds).regret
        if name in known:
            exact = _rounds_lost(known[name].length)
            checks.append(_in_the_mean(f"{name}, against its closed form", regrets, exact))
        else:
            reference = plain[name].run(0, _SEEDS).regret
            checks.append(_in_the_mean(f"{name}, against plain JAX", regrets[:_SEEDS], reference))
        progress("running")(done, len(own))
    speeds = {
        name: _speed(runner(prepare(resources, chosen, _TIMED_ROUNDS)), seeds)
        for name, chosen in (
            ("q-primal-dual", policy("q-primal-dual")),
            ("q-shots", policy("q-shots", noise=0.01)),
        )
    }
    return SelfTest([str(d.device_kind) for d in devices], target(), versions(), checks, speeds)


def _random_bits() -> Check:
    key, indices = root_key(7), jnp.arange(4096)
    ours, theirs = (
        jax.random.key_data(jax.jit(jax.vmap(derive, (None, 0)))(key, indices))
        for derive in (seed_key, jax.random.fold_in)
    )
    return Check("keys that differ from JAX's own", int(np.sum(ours != theirs)), 0, 0)


def _optimum() -> Check:
    """The budget is met by playing each arm half of the time."""
    problem = Problem.bernoulli([0.9, 0.5], [[0.8, 0.2]], [0.5])
    return Check("an LP's optimum", float(analyze(problem).opt_per_round), 0.7, 1e-5)


def _amplitude_estimation(mean: float = 0.3, size: int = 64) -> Check:
    """The law of its readout is two Fejér kernels (Brassard, Høyer, Mosca and Tapp, 2002)."""
    angle, grid = math.asin(math.sqrt(mean)), np.pi * np.arange(size) / size
    exact = sum((np.sin(size * x) / (size * np.sin(x))) ** 2 for x in (grid - angle, grid + angle))
    error = np.abs(np.asarray(outcome_law(Oracle.bernoulli(mean), size)) - exact / 2).max()
    return Check("the error in amplitude estimation's law", float(error), 0, 1e-4)


def _rounds_lost(horizon: int) -> float:
    """The mean number of rounds left when fair coins first show more than `horizon` / 2 heads."""
    budget, rounds = horizon // 2, np.arange(horizon // 2, horizon)
    # The chance that head number `budget` + 1 comes right after so many rounds.
    ratios = np.append(0.5, rounds[1:] / (2 * (rounds[1:] - budget)))
    chances = np.exp(np.cumsum(np.log(ratios)) - budget * math.log(2))
    return float((chances * (horizon - rounds)).sum())


def _in_the_mean(name: str, regrets: object, reference: object) -> Check:
    """A `reference` for each seed is compared pair by pair, since both sides share their keys."""
    own, other = np.asarray(regrets, np.float64), np.asarray(reference, np.float64)
    error = statistics.stdev(own - other) / math.sqrt(own.size)
    rounding = 1e-4 * abs(other.mean())
    return Check(name, own.mean(), other.mean(), float(_STANDARD_ERRORS * error + rounding))


def _speed(chunks: Chunks, seeds: int) -> float:
    chunks.compiled_at()
    began = time.perf_counter()
    runs: Run = collect(chunks, seeds)
    return float(runs.rounds.sum(dtype=float) / (time.perf_counter() - began))

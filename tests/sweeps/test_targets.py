"""The programs of a CPU, a GPU and a TPU, each run here and compared with plain JAX."""

import functools
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import qbwk_jax as qb
from qbwk_jax._compiler import targeting, xla_options
from qbwk_jax.policies.names import is_quantum
from qbwk_jax.simulation.job import prepare
from qbwk_jax.sweeps import executables
from qbwk_jax.sweeps.chunks import Chunks
from qbwk_jax.sweeps.in_memory import root_key
from tests.support import LARGEST_PROGRAMS, standard_error

# Wide gaps and narrow intervals, so that a short run reaches circuits and Phase II.
PROBLEM = qb.Problem.bernoulli([0.9, 0.5, 0.3], [[0.8, 0.2, 0.6]], [0.5])
NARROW = {"width": 0.3, "failure": 1e-3}
SEEDS = 64
BOTH_WIDTHS = ("q-threshold", "q-two-phase")


def traced_for(target, policy, horizon, problem=PROBLEM, delay=0):
    with targeting(target):
        chunks = Chunks(
            prepare(problem, policy, horizon, [horizon // 3], delay=delay),
            root_key(0),
            SEEDS,
            SEEDS,
        )
        assert chunks.trace().program.obstacle is None  # Else it would be plain `vmap` too.
        return chunks


def assert_agrees(own, plain):
    for name in ("regret", "regret_curve", "pulls", "budget_left"):
        one, other = (np.asarray(getattr(runs, name), float) for runs in (own, plain))
        apart, rounding = one - other, 1e-4 * np.abs(other).mean(axis=0) + 1e-3
        assert (np.abs(apart.mean(axis=0)) <= 4.5 * standard_error(apart) + rounding).all(), name


@pytest.fixture
def quick_compiler(monkeypatch):
    """These programs run for a moment, so LLVM's optimisations would be most of their time."""
    options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}

    def compiler_of(traced, lowered, *_):
        return functools.partial(xla_options.compile_with, options, lowered), options

    monkeypatch.setattr(executables, "compiler_of", compiler_of)


def cases():
    """A noise of 0 shares its program with any other rate, so one compilation serves both."""
    for name, batch in LARGEST_PROGRAMS:
        rate = 1e-7 if name == "q-ucb" else 1e-4  # Under more, it would only sample.
        yield name, batch, [0.0, rate] if is_quantum(name) else [None]


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize(("name", "batch", "noises"), list(cases()), ids=str)
def test_a_gpus_and_a_tpus_programs_agree_with_plain_jax(name, batch, noises):
    options = NARROW if name in ("q-primal-dual", "q-two-phase", "q-ucb") else {}
    options = options | ({"failure": 0.3} if name == "q-ucb" else {})  # Else it needs long medians.
    # In rounds both devices get one program. In blocks they differ in the width of their counts.
    devices = ["gpu"] if batch is None else ["tpu", "gpu"] if name in BOTH_WIDTHS else ["tpu"]
    for noise in noises:
        policy = qb.policy(name, batch=batch, noise=noise, **options)
        horizon = 3000 if batch else 600
        chunks = [traced_for(target, policy, horizon) for target in ("plain", *devices)]
        plain, *others = (own.run(0, SEEDS) for own in chunks)
        for runs in others:
            assert_agrees(runs, plain)
        assert plain.ledger.coherent_reward_queries.any() == is_quantum(name)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_gpus_program_agrees_with_plain_jax_on_sets():
    chunks = [traced_for(x, qb.Thompson(), 300, qb.load("portfolio")) for x in ("gpu", "plain")]
    assert_agrees(*(own.run(0, SEEDS) for own in chunks))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_gpus_program_agrees_with_plain_jax_in_a_world_that_changes():
    other = qb.Problem.bernoulli([0.2, 0.5, 0.8], [[0.3, 0.9, 0.6]], [0.5])
    problem = qb.Problem.phases([PROBLEM, other]).with_limits("floor")
    chunks = [traced_for(x, qb.Thompson(memory=60), 300, problem, 7) for x in ("gpu", "plain")]
    assert_agrees(*(own.run(0, SEEDS) for own in chunks))


def test_in_rounds_a_tpu_gets_the_gpus_program():
    def traced(target):
        with targeting(target):
            run = jax.vmap(lambda key: qb.simulate(PROBLEM, qb.Thompson(), 10, key))
            text = str(jax.make_jaxpr(run)(jax.random.split(jax.random.key(0), 4)))
        return re.sub(r"0x\w+", "", text)

    assert traced("tpu") == traced("gpu") != traced("cpu")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "horizon"),
    [("q-ucb", {}, 1000), ("q-shots", {"noise": 0.01, "batch": 0.1}, 10**6)],
)
def test_the_cpus_program_agrees_with_plain_jax_on_a_table(name, options, horizon):
    policy, problem = qb.policy(name, **options), qb.load("pricing")
    chunks = [traced_for(target, policy, horizon, problem) for target in ("cpu", "plain")]
    assert_agrees(*(own.run(0, SEEDS) for own in chunks))


def test_the_variable_chooses_the_program(monkeypatch):
    def traced():
        run = jax.vmap(lambda key: qb.simulate(PROBLEM, qb.PrimalDual(), 10, key))
        return str(jax.make_jaxpr(run)(jax.random.split(jax.random.key(0), 4)))

    assert "materialise" in traced()
    monkeypatch.setenv("QBWK_PROGRAM", "gpu")
    assert "materialise" not in (text := traced()) and "threefry" in text
    monkeypatch.setenv("QBWK_PROGRAM", "gpus")
    with pytest.raises(qb.InputError, match=r"QBWK_PROGRAM.*Did you mean 'gpu'"):
        qb.sweep(PROBLEM, qb.PrimalDual(), 10, 4)


BROKEN_JAX = """
import os, sys
os.environ["QBWK_PROGRAM"] = "plain"
for name in "batching cipher_primitives hints hoisting interpreter jaxprs xla_options".split():
    sys.modules[f"qbwk_jax._compiler.{name}"] = None
import qbwk_jax as qb
print(qb.sweep(qb.load("three-arms"), qb.policy("ucb"), 100, 16).pulls.tolist())
"""


@pytest.mark.slow
def test_the_plain_program_needs_none_of_jaxs_internals():
    ran = subprocess.run([sys.executable, "-c", BROKEN_JAX], capture_output=True, check=True)
    usual = qb.sweep(qb.load("three-arms"), qb.policy("ucb"), 100, 16)
    assert ran.stdout.decode().strip() == str(usual.pulls.tolist())

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import qbwk_jax as qb
from qbwk_jax._compiler import xla_options
from qbwk_jax._compiler.hoisting import hoisted
from qbwk_jax._compiler.xla_options import extra_options
from qbwk_jax.simulation.job import prepare
from qbwk_jax.sweeps import compiling, executables, optima
from qbwk_jax.sweeps.chunks import Chunks
from qbwk_jax.sweeps.in_memory import root_key
from tests.support import Fixed


def is_one_kernel(executable):
    entry = executable.as_text().partition("\nENTRY ")[2]
    return " while(" not in entry and bool(re.search(r" call\(.*xla_cpu_small_call", entry))


def doubling(start):
    return lax.while_loop(lambda x: x[0] < 100, lambda x: 2 * x, start)


@pytest.mark.slow
@pytest.mark.xfail(
    jax.__version_info__ >= (0, 12, 2), reason="XLA caps the size of one kernel", strict=True
)
@pytest.mark.parametrize(
    ("name", "batch"),
    [
        ("primal-dual", None),
        ("q-two-phase", None),
        ("q-thompson", 0.05),
    ],
)
def test_a_built_in_policy_runs_as_one_kernel(name, batch):
    """Otherwise it would give the same runs, only later, so no other test would tell."""
    job = prepare(qb.load("pricing"), qb.policy(name, batch=batch), 300)
    program = Chunks(job, root_key(0), 64, 64).trace().program
    assert is_one_kernel(program.compilation.executable)
    assert program.hoisted


def test_extra_options_reach_xla_and_only_the_compilation_that_asks():
    def compiled(threshold=None):
        lowered = jax.jit(doubling).lower(jnp.ones(2**12))
        extras = {"xla_cpu_small_while_loop_byte_threshold": threshold}
        return lowered.compile(extra_options(extras) if threshold else None)

    default = is_one_kernel(compiled())
    for threshold in [2**60, 1] if default else [1, 2**60]:
        assert is_one_kernel(compiled(threshold)) == (threshold > 1)
        assert is_one_kernel(compiled()) == default


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(xla_options, "_refused", set())
    lowered = jax.jit(doubling).lower(jnp.ones(3))
    executable = xla_options.compile_with({"xla_cpu_of_another_release": True}, lowered)
    np.testing.assert_array_equal(executable(jnp.ones(3)), 128)


def test_a_compilation_that_failed_raises_and_is_tried_again(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    start = jnp.ones(5)
    monkeypatch.setenv("QBWK_CACHE", "")
    with monkeypatch.context() as patch:
        patch.setattr(xla_options, "compile_with", exhausted)
        with pytest.raises(MemoryError):
            compiling.compiled(doubling, start)(start)
    np.testing.assert_array_equal(compiling.compiled(doubling, start)(start), 128)


@pytest.mark.parametrize(("size", "complete"), [(8, True), (10_000, False)])
def test_xla_still_hoists_what_we_leave_in_a_loop(size, complete):
    def loop(table, start):
        return lax.while_loop(lambda x: x < 100, lambda x: x + jnp.exp(table).sum(), start)

    program = jax.make_jaxpr(loop)(jnp.ones(size), 0.0)
    assert hoisted(program, [True, False]).complete == complete


def test_a_comparison_counts_its_compilations_to_the_end():
    seen = []
    result = qb.compare(
        qb.load("pricing"),
        {label: qb.policy("primal-dual") for label in "abc"},
        300,
        64,
        curves=False,
        progress=lambda stage, done, total: seen.append((stage, done / total)),
    )
    shares = [share for stage, share in seen if stage == "compiling"]
    assert shares == sorted(set(shares)) and (shares[0], shares[-1]) == (0, 1)
    assert list(result.compile_seconds) == list("abc")


def test_a_sweep_compiles_its_lp_once(monkeypatch):
    """The caller and its threads must find the same compilation."""
    traced, relax = [], optima.relax
    monkeypatch.setattr(optima, "relax", lambda problem: traced.append(1) or relax(problem))
    qb.sweep(qb.Problem.bernoulli(np.linspace(0, 1, 11)), Fixed(), 10, 64)
    assert traced == [1]


def test_other_seeds_logs_and_checkpoints_share_a_program_and_change_no_result(monkeypatch):
    def log(rows):
        values = np.random.default_rng(rows).uniform(size=(2, rows))
        return qb.Problem.log(np.arange(rows) % 3, values[0], values[1:], [0.4])

    policy = qb.policy("primal-dual", batch=0.2)
    qb.sweep(log(100), policy, 50, 100, checkpoints=[7])
    monkeypatch.setattr(executables.Compilation, "of", None)
    monkeypatch.setattr(executables.Compilation, "load", None)
    marks = [0, 0, 900, 5000]
    runs = [qb.sweep(log(250), policy, 5000, seeds, checkpoints=marks) for seeds in (3, 300)]
    np.testing.assert_array_equal(runs[0].pulls, runs[1].pulls[:3])
    key = jax.random.fold_in(jax.random.key(0), 2)
    unpadded = qb.simulate(log(250), policy, 5000, key, checkpoints=marks)
    for own, plain in zip(*map(jax.tree.leaves, (runs[0].select(2), unpadded)), strict=True):
        np.testing.assert_allclose(own, plain, rtol=1e-5, atol=1e-4)

"""A second process skips tracing and compiling, and never runs a stale or a stranger's program."""

import functools
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import qbwk_jax as qb
from qbwk_jax.learners import shot_filter
from qbwk_jax.policies import primal_dual
from qbwk_jax.policies.names import POLICIES
from qbwk_jax.simulation.job import prepare
from qbwk_jax.sweeps import cache, compiling, executables, programs
from qbwk_jax.sweeps.progress import progress
from tests.support import Fixed

COINS = qb.Problem.bernoulli([0.25, 0.5, 0.75])
SCRIPT = """
import jax, qbwk_jax as qb
from qbwk_jax.sweeps import executables
traced, of = [], executables.Compilation.of
executables.Compilation.of = lambda *arguments: traced.append(1) or of(*arguments)
runs = qb.sweep(qb.Problem.bernoulli([0.25, 0.5, 0.75]), qb.PrimalDual(), 500, 16, progress=True)
print(len(traced), jax.config.jax_compilation_cache_dir, runs.regret.sum())
"""
ARM = {"own": 0}


class Reading(Fixed):
    def select(self, state, key):
        return qb.Action(ARM["own"]), state


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("QBWK_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def forget(monkeypatch):
    """As a new process has, while the other tests keep their programs."""
    fresh = functools.partial(functools.partial, compiling._Programs)
    return lambda: monkeypatch.setattr(compiling, "_programs", jax.jit(fresh()))


def finish_writing():
    barrier = threading.Barrier(workers := executables._compilers._max_workers)
    list(executables._compilers.map(lambda _: barrier.wait(), range(workers)))


def place_of(policy, problem=COINS):
    entries = compiling._entries([prepare(problem, policy, 10)], tuple(jax.devices()))
    return entries[0] if entries else None


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_compiles_and_heals_what_is_damaged(folder):
    def run(**variables):
        given = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        ran = subprocess.run(
            [sys.executable, "-c", SCRIPT], env=given | variables, capture_output=True, check=True
        )
        return *ran.stdout.decode().split(), "compiling" in ran.stderr.decode()

    cold, warm = run(PYTHONHASHSEED="1"), run(PYTHONHASHSEED="2")
    assert int(cold[0]) > 0 and cold[1] == "None" and cold[3]
    assert warm[:3] == ("0", "None", cold[2])
    for index, path in enumerate(folder.iterdir()):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content if index % 2 else content[:100])
    assert run()[:3] == cold[:3] and run()[:3] == warm[:3]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(shot_filter, "_CLEARANCE", 0.4),
        lambda patch: patch.setattr(
            shot_filter.shift_by, "__code__", shot_filter.slope_at.__code__
        ),
        lambda patch: patch.setattr(qb.PrimalDual, "_gains", qb.PrimalDual._scores),
        lambda patch: patch.setattr(primal_dual, "bang_per_buck", lambda *_: 0),
        lambda patch: patch.setattr(programs, "seed_key", programs.opening),
        lambda patch: patch.setattr(jax, "__version__", "99"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX"),
        lambda patch: patch.setenv("QBWK_PROGRAM", "plain"),
    ],
)
def test_a_change_to_the_code_a_setting_or_a_version_makes_a_new_program(change, monkeypatch):
    before = place_of(qb.PrimalDual())
    with monkeypatch.context() as patch:
        change(patch)
        assert place_of(qb.PrimalDual()) != before
    assert before is not None and place_of(qb.PrimalDual()) == before


def test_only_what_a_program_depends_on_names_it():
    usual = place_of(qb.policy("q-ucb"))
    assert place_of(qb.policy("q-ucb", width=0.5), qb.Problem.bernoulli([0.1, 0.2, 0.3])) == usual
    others = [place_of(qb.policy("q-ucb", **own)) for own in ({"noise": 0}, {"lp": "game"})]
    others.append(place_of(qb.policy("q-ucb", vectors="coordinatewise")))
    with jax.default_matmul_precision("bfloat16"):
        others.append(place_of(qb.policy("q-ucb")))
    assert len({usual, *others}) == 5


@pytest.mark.parametrize("name", POLICIES)
def test_every_named_policy_can_start_warm(name):
    assert place_of(qb.policy(name)) is not None


@pytest.mark.parametrize(
    "problem",
    [
        *map(qb.load, ["pricing", "slate", "portfolio"]),
        qb.Problem.log([0, 0, 1, 1], [1, 3, 5, 2], context=[0, 1, 0, 1]),
        qb.Problem.phases([COINS, COINS]),
        qb.Problem.poisson([0.8, 0.6], [3, 4], [[1, 1]], [0.25], limits=["refill"]),
        qb.Problem.bernoulli([0.9, 0.6], [[0.4, 0.9]], [0.75], limits=["floor"]),
    ],
)
def test_every_kind_of_problem_can_start_warm(problem):
    assert place_of(qb.policy("q-shots", memory=100), problem) is not None


def test_a_users_own_code_is_always_traced(folder, forget, monkeypatch):
    assert place_of(Reading()) is None and place_of(qb.for_contexts(Fixed()).policy) is None
    for arm in (0, 2):
        monkeypatch.setitem(ARM, "own", arm)
        forget()
        assert qb.sweep(COINS, Reading(), 10, 2).pulls[0, arm] == 10


def test_what_jax_has_read_from_its_own_cache_is_not_written_again(folder, forget):
    """It would lack its kernels."""

    def counted(value):
        return jax.lax.while_loop(lambda x: x[0] < 100, lambda x: jax.numpy.sin(x) + 2 * x, value)

    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        for _ in range(2):
            for path in folder.glob("*"):
                path.unlink()
            for _ in range(2):
                forget()
                assert compiling.compiled(counted, start := np.ones(3, "f4"))(start)[0] > 100
                finish_writing()
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def test_an_entry_is_read_only_if_it_is_whole_and_ours_alone(folder, monkeypatch):
    first, second = cache.entry_for("first"), cache.entry_for("second")
    cache.write(first, b"program")
    assert cache.read(first) == b"program" and cache.read(second) is None
    second.write_bytes(first.read_bytes())
    second.chmod(0o600)
    assert cache.read(second) is None
    first.chmod(0o666)
    assert cache.read(first) is None
    first.chmod(0o600)
    second.unlink()
    os.mkfifo(second)
    assert cache.read(second) is None
    monkeypatch.setattr(cache, "_USER", os.getuid() + 1)
    assert cache.read(first) is None
    cache.tidy(folder, 0)
    assert first.exists()


def test_the_folder_is_bounded(folder, monkeypatch):
    monkeypatch.setattr(cache, "LIMIT_BYTES", 3500)
    for index in range(9):
        cache.write(cache.entry_for(str(index)), os.urandom(1000))
    assert len(list(folder.iterdir())) == 3 and cache.read(cache.entry_for("8"))


@pytest.mark.parametrize("name", ["", "file/below"])
def test_a_sweep_needs_no_folder(name, forget, tmp_path, monkeypatch):
    (tmp_path / "file").write_text("mine")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QBWK_CACHE", name)
    forget()
    assert qb.sweep(COINS, Fixed(), 10, 2).regret.tolist() == [5, 5]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_progress_says_nothing_of_compiling_where_there_is_none(capsys):
    with progress() as report:
        report("compiling", 2, 2)
        report("sweep", 5, 5)
    assert capsys.readouterr().err == "sweep: 100%\n"

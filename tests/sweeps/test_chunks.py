import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import qbwk_jax as qb
from qbwk_jax.simulation.job import prepare
from qbwk_jax.sweeps import chunks, machine
from qbwk_jax.sweeps.in_memory import root_key

PROBLEM, POLICY = qb.load("pricing"), qb.policy("primal-dual")


def runner(policy=POLICY, horizon=300, seeds=64):
    return chunks.Chunks(prepare(PROBLEM, policy, horizon), root_key(0), seeds, seeds)


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.slow
def test_progress_moves_and_an_interrupt_ends_the_work_inside_one_chunk():
    seen, before = [], set(threading.enumerate())

    def watch(done, total):
        seen.append(done)
        if len(seen) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):  # The whole chunk would take minutes.
        qb.sweep(PROBLEM, POLICY, 10**7, 256, chunk_size=256, progress=watch)
    assert 0 < seen[0] < seen[1] < 256
    for thread in set(threading.enumerate()) - before:
        if not thread.name.startswith("qbwk-compile"):  # Those wait for the next program.
            thread.join(60)
            assert not thread.is_alive()


def test_pauses_change_no_result(monkeypatch):
    whole = runner().run(0, 64)
    monkeypatch.setattr(chunks, "_next_steps", lambda *_: 7)
    assert_same(runner().run(0, 64), whole)


def test_a_chunk_is_narrowed_to_its_measured_memory(monkeypatch):
    wide = runner()
    needed = wide._fitting().bytes_on_a_device
    monkeypatch.setattr(machine, "chunk_budget", lambda device: needed // 3)
    narrow = runner()
    assert narrow._fitting().bytes_on_a_device <= needed // 3
    assert narrow.lanes == 16
    assert_same(narrow.run(0, 64), runner().run(0, 64))


@pytest.mark.parametrize("fitting", [16, 0])
@pytest.mark.slow
def test_running_out_of_memory_retries_narrower_and_then_says_what_to_lower(monkeypatch, fitting):
    whole, play = runner().run(0, 64), chunks.Chunks._play

    def capped(self, program, *rest):
        if program.lanes > fitting:
            raise jax.errors.JaxRuntimeError(
                "RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes."
            )
        return play(self, program, *rest)

    monkeypatch.setattr(chunks.Chunks, "_play", capped)
    if fitting:
        assert_same(runner().run(0, 64), whole)
    else:
        with pytest.raises(MemoryError, match="Lower the number of arms"):
            runner().run(0, 64)


CAPPED = """
import resource, sys
import qbwk_jax as qb
from qbwk_jax.cli.main import main
qb.sweep(qb.load("pricing"), qb.policy("primal-dual"), 10, 16)
status = dict(line.split(":") for line in open("/proc/self/status"))
cap = 1024 * int(status["VmData"].split()[0]) + 600 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap.")
@pytest.mark.slow
def test_a_sweep_under_a_real_memory_cap_stops_with_one_message():
    words = ["run", "pricing", "--policy", "primal-dual", "--horizon", "9", "--seeds", "1e8"]
    line = [sys.executable, "-c", CAPPED, *words]
    ran = subprocess.run(line, capture_output=True, text=True, timeout=300, check=False)
    assert ran.returncode == 1 and "Traceback" not in ran.stderr
    assert ran.stderr.splitlines()[-1].startswith("Error: Out of memory. Lower the number of seeds")

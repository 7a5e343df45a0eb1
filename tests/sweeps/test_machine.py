"""Machines that we do not have: containers, SLURM, several hosts, macOS and Windows."""

import sys
from pathlib import Path

import jax
import pytest

import qbwk_jax as qb
from qbwk_jax._compiler import targeting
from qbwk_jax.simulation.job import prepare
from qbwk_jax.store import durable, writer
from qbwk_jax.studies import grid
from qbwk_jax.sweeps import machine

COINS, POLICY = qb.Problem.bernoulli([0.25, 0.75]), qb.policy("primal-dual")
GRID = {"instances": {"coins": COINS}, "policies": ["primal-dual"], "horizons": [10], "seeds": 16}
VERSION_2 = {
    "self": "0::/slurm/job_7/step_0/task_0",
    "slurm/job_7/memory.max": "123000000",
    "slurm/job_7/step_0/memory.max": "max",
    "slurm/cpu.max": "250000 100000",
    "slurm/job_7/cpu.max": "max 100000",
}
VERSION_1 = {
    "self": "5:cpu,cpuacct:/slurm/job_7\n4:memory:/slurm/job_7/step_0",
    "memory/slurm/job_7/memory.limit_in_bytes": "123000000",
    "cpu/slurm/job_7/cpu.cfs_quota_us": "250000",
    "cpu/slurm/job_7/cpu.cfs_period_us": "100000",
    "cpu/cpu.cfs_quota_us": "-1",
    "cpu/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("files", [VERSION_2, VERSION_1])
def test_limits_are_found_at_any_depth_of_the_control_groups(monkeypatch, tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "self")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.core_count(), machine.host_memory()) == (3, 123_000_000)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert (machine.core_count(), machine.host_memory()) == (2, 100 * 2**20)


def test_several_hosts_are_told_that_each_runs_every_seed(monkeypatch):
    alone = qb.sweep(COINS, POLICY, 10, 16)
    monkeypatch.setattr(jax, "process_count", lambda: 4)
    with pytest.warns(qb.InputWarning, match="4 processes.*each runs all"):
        assert (qb.sweep(COINS, POLICY, 10, 16).pulls == alone.pulls).all()


def test_a_second_task_is_refused_where_no_lock_would_stop_it(monkeypatch, tmp_path):
    monkeypatch.setattr(writer, "_has_locks", lambda _: False)
    monkeypatch.setenv("SLURM_PROCID", "1")
    with pytest.raises(qb.InputError, match="started several times"):
        qb.sweep_grid(GRID, tmp_path)


def test_an_accelerator_saves_long_runs_in_smaller_parts():
    with targeting("gpu"):
        short, long = (grid._span([prepare(COINS, POLICY, rounds)]) for rounds in (10**3, 10**8))
    assert (short, long) == (2**17, 4096)


def test_macos_is_asked_to_empty_the_drives_cache(monkeypatch, tmp_path):
    fcntl, asked = pytest.importorskip("fcntl"), []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: asked.append(command))
    durable.write(tmp_path, {"piece": b"1"})
    assert asked == [51, 51]  # The file, and its folder.


def test_windows_waits_for_a_reader_to_let_go(monkeypatch, tmp_path):
    refusals, replace = [PermissionError(), PermissionError()], Path.replace

    def held_open(draft, path):
        if refusals:
            raise refusals.pop()
        return replace(draft, path)

    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(Path, "replace", held_open)
    durable.write(tmp_path, {"piece": b"1"})
    assert (tmp_path / "piece").read_bytes() == b"1"

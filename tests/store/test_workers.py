import json
import os
import signal
import subprocess
import sys
import warnings

import pytest
from distributed import Client, LocalCluster

import qbwk_jax as qb
from qbwk_jax.sweeps import versions
from qbwk_jax.sweeps.cluster import worker_environment
from tests.store.grid import CHUNKS, GRID, assert_same, with_words


def local_cluster(workers):
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


@pytest.mark.slow
def test_local_workers_need_no_guard_and_leave_the_environment_alone(tmp_path, reference):
    (tmp_path / "script.py").write_text(
        "import os, qbwk_jax as qb\n"
        "qb.load('pricing')\n"
        "before = dict(os.environ)\n"
        f"qb.sweep_grid({GRID}, {str(tmp_path / 'out')!r}, workers=2, chunk_size=16)\n"
        "print(dict(os.environ) == before)\n"
    )
    line = [sys.executable, tmp_path / "script.py"]
    ran = subprocess.run(line, capture_output=True, text=True, timeout=300, check=False)
    assert ran.stdout == "True\n", ran.stderr
    assert_same(qb.open_results(tmp_path / "out"), reference)


def test_each_local_worker_gets_a_gpu_of_its_own():
    def seen(gpus, given):
        return [worker_environment(i, gpus, given).get("CUDA_VISIBLE_DEVICES") for i in range(3)]

    assert seen(2, {}) == ["0", "1", "0"]
    assert seen(3, {"CUDA_VISIBLE_DEVICES": "4,6,7"}) == ["4", "6", "7"]
    assert seen(0, {}) == [None] * 3


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(tmp_path, reference, writes):
    with local_cluster(2) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_once(done, total):
            if len(writes) == 3 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        results = qb.sweep_grid(
            GRID, tmp_path, scheduler=cluster.scheduler_address, chunk_size=16, progress=kill_once
        )
    assert not victims
    assert_same(results, reference)
    assert len(writes) == CHUNKS


@pytest.mark.slow
def test_no_workers_and_the_loss_of_the_last_are_announced(tmp_path, reference, writes):
    said = []
    with local_cluster(0) as cluster, warnings.catch_warnings():

        def answer(message, category, *_):
            if category is qb.InputWarning:
                said.append(str(message))
                cluster.scale(1)

        def lose_all(done, total):
            if len(writes) == 3:
                cluster.scale(0)

        warnings.simplefilter("always", qb.InputWarning)
        warnings.showwarning = answer
        address = cluster.scheduler_address
        results = qb.sweep_grid(GRID, tmp_path, scheduler=address, chunk_size=16, progress=lose_all)
    assert "has no workers" in said[0] and "lost its last worker" in said[1]
    assert_same(results, reference)


@pytest.mark.slow
def test_a_worker_of_another_version_is_named(tmp_path, monkeypatch, writes):
    real, grid = versions._installed(), GRID | {"seeds": 2}
    with local_cluster(1) as cluster, Client(cluster) as client:
        (address,) = client.nthreads()
        options = {"scheduler": cluster.scheduler_address, "chunk_size": 16}
        monkeypatch.setattr(versions, "_installed", lambda: real | {"qbwk-jax": "0.0.1"})
        with pytest.raises(qb.InputError, match=f"{address}.* and 0.0.1"):
            qb.sweep_grid(grid, tmp_path, **options)
        assert not client.run(lambda dask_worker: dask_worker.state.executed_count)[address]
        monkeypatch.setattr(versions, "_installed", lambda: real | {"jax": "0.0.1"})
        results, said = with_words(qb.sweep_grid, grid, tmp_path, **options)
    assert address in said and f"jax {real['jax']} and 0.0.1" in said
    assert [entry["jax"] for entry in json.loads(results.attrs["versions"])] == [real["jax"]]

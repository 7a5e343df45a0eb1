import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import qbwk_jax as qb
from qbwk_jax.sweeps.store import Store

GRID = {
    "instances": ["pricing", "pricing-ample"],
    "policies": ["primal-dual"],
    "horizons": [300, 2000],
    "seeds": 70,
}
CHUNKS = 4 * 5

# Runs the command, and signals itself at the n-th time that Zarr replaces a file.
SABOTEUR = """
import os, pathlib, sys
from qbwk_jax.cli.main import main
fatal, signal, replace, seen = int(sys.argv.pop(1)), int(sys.argv.pop(1)), pathlib.Path.replace, []
def counted(source, target):
    seen.append(target)
    if len(seen) == fatal:
        os.kill(os.getpid(), signal)
    return replace(source, target)
pathlib.Path.replace = counted
main()
"""


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return qb.sweep_grid(GRID, tmp_path_factory.mktemp("reference"), chunk_size=16).load()


@pytest.fixture
def command(tmp_path):
    (tmp_path / "grid.toml").write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in GRID.items())
    )
    return [
        "sweep",
        str(tmp_path / "grid.toml"),
        "--out",
        str(tmp_path / "out"),
        "--chunk-size",
        "16",
    ]


@pytest.fixture
def writes(monkeypatch):
    seen, write = [], Store.write
    monkeypatch.setattr(
        Store,
        "write",
        lambda store, cell, start, runs: (
            seen.append(len(runs.regret)),
            write(store, cell, start, runs),
        ),
    )
    return seen


def assert_same(results, reference):
    xr.testing.assert_equal(results.load(), reference)


def test_the_store_holds_the_runs_and_plain_xarray_opens_it(reference):
    direct = qb.sweep(qb.load("pricing-ample"), qb.policy("primal-dual"), 2000, 70, chunk_size=16)
    plain = xr.open_zarr(reference.encoding["source"])
    cell = plain.sel(instance="pricing-ample", policy="primal-dual", horizon=2000)
    assert plain["regret"].dims == ("instance", "policy", "horizon", "seed")
    np.testing.assert_array_equal(cell["regret"], direct.regret)
    np.testing.assert_array_equal(cell["pulls"], direct.pulls)
    assert cell["arm_name"].values.tolist() == ["29.90", "34.90", "39.90", "44.90"]
    assert plain.attrs["qbwk_format_version"] == 1
    assert "jax" in json.loads(plain.attrs["versions"])[0]
    assert (
        xr.open_zarr(reference.encoding["source"], group="problems/0")["budget_per_round"] == 0.25
    )


def test_format_one_still_opens_and_resumes(tmp_path, writes):
    """The archive was written by the first release, and must never be regenerated."""
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    old = qb.open_results(tmp_path).load()
    assert old["regret"].shape == (2, 1, 2, 3)
    assert old["complete"].all()
    np.testing.assert_array_equal(old["pulls"].sum("arm"), old["rounds"])
    extended = qb.sweep_grid(GRID | {"seeds": 5}, tmp_path, chunk_size=16)
    assert sum(writes) == 8
    np.testing.assert_array_equal(extended["regret"][..., :3], old["regret"])


def test_more_seeds_extend_a_store_under_any_chunk_size(tmp_path, reference, writes):
    qb.sweep_grid(GRID | {"seeds": 25}, tmp_path, chunk_size=7)
    assert_same(qb.sweep_grid(GRID, tmp_path), reference)
    assert_same(qb.sweep_grid(GRID | {"seeds": 10}, tmp_path), reference)
    assert sum(writes) == 4 * 70


@pytest.mark.parametrize("fatal", [3, 60, 200, 333])
def test_a_killed_sweep_resumes(tmp_path, reference, command, writes, fatal):
    killed = subprocess.run(
        [sys.executable, "-c", SABOTEUR, str(fatal), "9", *command], timeout=200, check=False
    )
    assert killed.returncode == -signal.SIGKILL
    saved = len(
        [path for path in (tmp_path / "out" / "regret").glob("[0-9]*") if path.suffix != ".partial"]
    )
    assert (saved > 0) == (fatal >= 200)
    if saved:
        with pytest.warns(qb.InputWarning, match="unfinished"):
            partial = qb.open_results(tmp_path / "out")
        assert (partial["reward"].notnull().any("seed") == partial["complete"]).all()
        assert (
            qb.open_results(tmp_path / "out", partial=True)["regret"].count()
            > partial["regret"].count()
        )
    assert_same(qb.sweep_grid(GRID, tmp_path / "out", chunk_size=16), reference)
    assert len(writes) == CHUNKS - saved
    assert not list((tmp_path / "out").rglob("*.partial"))


def test_ctrl_c_says_how_to_go_on(tmp_path, reference, command):
    arguments = [
        sys.executable,
        "-c",
        "import signal; signal.signal(2, signal.default_int_handler)\n" + SABOTEUR,
        "200",
        "2",
        *command,
    ]
    stopped = subprocess.run(arguments, capture_output=True, text=True, timeout=200, check=False)
    assert stopped.returncode == 130
    assert "same command again" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    assert_same(qb.sweep_grid(GRID, tmp_path / "out", chunk_size=16), reference)


def test_a_full_disk_loses_one_chunk(tmp_path, reference, monkeypatch, writes):
    replace = Path.replace

    def fail_in_the_sixth_chunk(source, target):
        if len(writes) == 6 and "rounds" in str(target):
            source.write_bytes(b"cut")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Path, "replace", fail_in_the_sixth_chunk)
        qb.sweep_grid(GRID, tmp_path, chunk_size=16)
    assert_same(qb.sweep_grid(GRID, tmp_path, chunk_size=16), reference)
    assert len(writes) == CHUNKS + 1


def test_four_devices_give_the_same_seeds(tmp_path, reference, command):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
    script = (
        "import jax; assert jax.device_count() == 4; from qbwk_jax.cli.main import main; main()"
    )
    subprocess.run(
        [sys.executable, "-c", script, *command[:4]],
        env=os.environ | {"XLA_FLAGS": flags},
        timeout=200,
        check=True,
    )
    assert_same(qb.open_results(tmp_path / "out"), reference)


def test_two_local_workers_give_the_same_seeds(tmp_path, reference):
    assert_same(qb.sweep_grid(GRID, tmp_path, workers=2, chunk_size=16), reference)


def test_a_killed_worker_loses_nothing(tmp_path, reference, writes):
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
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


def test_refusals(tmp_path, reference):
    folder = shutil.copytree(reference.encoding["source"], tmp_path / "store")
    for change, part in (
        ({"horizons": [300]}, "horizons"),
        ({"seed": 1}, "seed"),
        ({"policies": ["ucb"]}, "policies"),
        (
            {
                "instances": {
                    "pricing": qb.load("pricing").with_budget([0.3]),
                    "pricing-ample": qb.load("pricing-ample"),
                }
            },
            "instances",
        ),
    ):
        with pytest.raises(qb.InputError, match=f"another grid.*{part}"):
            qb.sweep_grid(GRID | change, folder)
    with (
        filelock.FileLock(folder / ".qbwk-lock"),
        pytest.raises(qb.InputError, match="Another sweep"),
    ):
        qb.sweep_grid(GRID, folder)
    assert_same(qb.open_results(folder), reference)
    with pytest.raises(qb.InputError, match="other files"):
        qb.sweep_grid(GRID, tmp_path)
    with pytest.raises(qb.InputError, match="no results"):
        qb.open_results(tmp_path)
    zarr.open_group(folder, mode="r+").attrs["qbwk_format_version"] = 2
    zarr.consolidate_metadata(folder)
    for action in (lambda: qb.open_results(folder), lambda: qb.sweep_grid(GRID, folder)):
        with pytest.raises(qb.InputError, match="Upgrade"):
            action()

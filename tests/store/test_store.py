import errno
import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest
import xarray as xr
import zarr

import qbwk_jax as qb
from qbwk_jax.files.grids import read_grid
from qbwk_jax.store import results
from qbwk_jax.store.writer import opened
from tests.store.grid import CHUNKS, GRID, assert_same, with_words

# Runs the command, and signals itself when it replaces the n-th file with a word in its name.
SABOTEUR = """
import os, pathlib, sys
from qbwk_jax.cli.main import main
word, fatal, signal = sys.argv.pop(1), int(sys.argv.pop(1)), int(sys.argv.pop(1))
replace, seen = pathlib.Path.replace, []
def counted(source, target):
    if word in str(target):
        seen.append(target)
        if len(seen) == fatal:
            os.kill(os.getpid(), signal)
    return replace(source, target)
pathlib.Path.replace = counted
main()
"""


def test_the_store_holds_the_runs_and_plain_xarray_opens_it(reference):
    direct = qb.sweep(qb.load("pricing-ample"), qb.policy("primal-dual"), 2000, 70, chunk_size=16)
    plain = xr.open_zarr(reference.encoding["source"])
    cell = plain.sel(instance="pricing-ample", policy="primal-dual", horizon=2000)
    assert plain["regret"].dims == ("instance", "policy", "horizon", "seed")
    np.testing.assert_array_equal(cell["regret"], direct.regret)
    np.testing.assert_array_equal(cell["pulls"], direct.pulls)
    assert cell["arm_name"].values.tolist() == ["29.90", "34.90", "39.90", "44.90"]
    assert plain.attrs["qbwk_format_version"] == 2
    assert {"jax", "backend", "float"} < set(json.loads(plain.attrs["versions"])[0])
    for name in ("regret", "pulls", "identified", "opt_per_round", "seed", "arm_name"):
        np.testing.assert_array_equal(plain[name], reference[name])
    assert (
        xr.open_zarr(reference.encoding["source"], group="problems/0")["budget_per_round"] == 0.25
    )


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_still_opens_and_resumes(tmp_path, writes, version):
    """Each archive was written by the release that brought its format. Never regenerate one."""
    shutil.unpack_archive(Path(__file__).with_name(f"format_{version}.zip"), tmp_path)
    old = qb.open_results(tmp_path).load()
    assert old["regret"].shape == (2, 1, 2, 3)
    assert old["complete"].all()
    np.testing.assert_array_equal(old["pulls"].sum("arm"), old["rounds"])
    xr.testing.assert_equal(old["pulls"], xr.open_zarr(tmp_path)["pulls"].load())
    extended = with_words(qb.sweep_grid, GRID | {"seeds": 5}, tmp_path, chunk_size=16)[0]
    assert extended.attrs["qbwk_format_version"] == version
    assert sum(writes) == 8
    np.testing.assert_array_equal(extended["regret"][..., :3], old["regret"])


def test_more_seeds_extend_a_store_under_any_chunk_size(tmp_path, reference, writes):
    qb.sweep_grid(GRID | {"seeds": 25}, tmp_path, chunk_size=7)
    assert_same(qb.sweep_grid(GRID, tmp_path), reference)
    assert_same(qb.sweep_grid(GRID | {"seeds": 10}, tmp_path), reference)
    assert sum(writes) == 4 * 70


def killed(command, word, fatal):
    line = [sys.executable, "-c", SABOTEUR, word, str(fatal), "9", *command]
    assert subprocess.run(line, timeout=200, check=False).returncode == -signal.SIGKILL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "fatal", "saved"),
    [("/.zarray", 3, 0), ("/rounds/0", 7, 6), ("/ledger-1.1", 4, 7), ("/ledger-1.2", 4, 8)],
)
def test_a_killed_sweep_resumes(tmp_path, reference, command, writes, word, fatal, saved):
    killed(command, word, fatal)
    if saved:
        with pytest.warns(qb.InputWarning, match="^3 of 4 cells .* unfinished"):
            partial = qb.open_results(tmp_path / "out")
        assert (partial["reward"].notnull().any("seed") == partial["complete"]).all()
        every = qb.open_results(tmp_path / "out", partial=True)
        assert every["regret"].count() == 70 + 16 * (saved - 5)
    assert_same(qb.sweep_grid(GRID, tmp_path / "out", chunk_size=16), reference)
    assert len(writes) == CHUNKS - saved
    assert not list((tmp_path / "out").rglob("*.partial"))


@pytest.mark.slow
@pytest.mark.parametrize(("word", "fatal"), [("/.zarray", 5), ("/regret/0", 2)])
def test_a_kill_after_raising_the_seeds_hides_nothing(tmp_path, reference, command, word, fatal):
    before = qb.sweep_grid(GRID | {"seeds": 20}, tmp_path / "out", chunk_size=16)
    killed(command, word, fatal)
    after = with_words(qb.open_results, tmp_path / "out")[0]
    xr.testing.assert_equal(after["pulls"].isel(seed=slice(20)), before["pulls"])
    assert (after["finished_seeds"] == 20).all()
    assert_same(with_words(qb.sweep_grid, GRID, tmp_path / "out", chunk_size=16)[0], reference)


@pytest.mark.slow
def test_ctrl_c_says_how_to_go_on(tmp_path, reference, command):
    arguments = [
        sys.executable,
        "-c",
        "import signal; signal.signal(2, signal.default_int_handler)\n" + SABOTEUR,
        "/regret/0",
        "3",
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


@pytest.mark.slow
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
    zarr.open_group(folder, mode="r+").attrs["qbwk_format_version"] = 3
    with_words(zarr.consolidate_metadata, folder)
    for action in (lambda: qb.open_results(folder), lambda: qb.sweep_grid(GRID, folder)):
        with pytest.raises(qb.InputError, match="Upgrade"):
            action()


def test_a_python_call_works_after_ctrl_c(tmp_path, reference, writes):
    def interrupt(done, total):
        if len(writes) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as held:  # A notebook keeps the traceback alive too.
        qb.sweep_grid(GRID, tmp_path, chunk_size=16, progress=interrupt)
    assert_same(qb.sweep_grid(GRID, tmp_path, chunk_size=16), reference)
    assert held.traceback and len(writes) == CHUNKS


def test_seeds_count_as_finished_only_once_they_are_synced(tmp_path, monkeypatch):
    unsynced, fsync, replace, saved = set(), os.fsync, Path.replace, []
    synced = set()

    def sync(descriptor):
        synced.add(inode := os.fstat(descriptor).st_ino)
        unsynced.discard(inode)
        fsync(descriptor)

    def rename(source, target):
        synced.remove(source.stat().st_ino)
        if target.name.endswith(".1") and "ledger" in target.name and saved:
            assert not unsynced
            saved.append(target)
        if target.parent.name == "regret" and target.name[0].isdigit():
            assert not unsynced
            saved.append(target)
        unsynced.add(target.parent.stat().st_ino)
        return replace(source, target)

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(Path, "replace", rename)
    qb.sweep_grid(GRID, tmp_path, chunk_size=16)
    assert len(saved) == 2 * CHUNKS


@pytest.mark.slow
def test_a_million_seeds_make_few_files(tmp_path):
    grid = {"instances": ["pricing"], "policies": ["primal-dual"], "horizons": [10**6]}
    plan = read_grid(grid | {"seeds": 10**6})
    runs = qb.sweep(qb.load("pricing"), qb.policy("primal-dual"), 300, 70, chunk_size=16)
    many = jax.tree.map(lambda x: np.resize(x, (250_000, *x.shape[1:])), runs)
    with opened(tmp_path, plan, {}, False) as store:
        for start in range(0, 10**6, 250_000):
            store.write((0, 0, 0), start, many)
    assert len(list(tmp_path.rglob("*"))) < 1500
    np.testing.assert_array_equal(qb.open_results(tmp_path)["pulls"][0, 0, 0, 750_000:], many.pulls)


def test_results_outlive_their_folder_or_say_that_it_is_gone(store, reference, monkeypatch):
    held = qb.open_results(store)
    monkeypatch.setattr(results, "_HELD_BYTES", 0)
    lazy = qb.open_results(store)
    part = {"horizon": 1, "seed": slice(60, 3, -7), "arm": [2, 0]}
    xr.testing.assert_equal(lazy["pulls"].isel(part), reference["pulls"].isel(part))
    shutil.rmtree(store)
    assert_same(held, reference)
    with pytest.raises(OSError, match="missing since it was opened"):
        lazy["reward"].load()


def test_a_notebooks_strays_and_a_file_system_without_locks(tmp_path, reference, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    (tmp_path / ".ipynb_checkpoints").mkdir()
    monkeypatch.setattr(fcntl, "flock", refuse)
    for seeds in (20, 70):
        with pytest.warns(qb.InputWarning, match="has no locks"):
            found = qb.sweep_grid(GRID | {"seeds": seeds}, tmp_path, chunk_size=16)
    assert_same(found, reference)


@pytest.mark.slow
def test_a_resume_in_another_float_width_warns(store, reference, float64):
    grown, said = with_words(qb.sweep_grid, GRID | {"seeds": 72}, store, chunk_size=16)
    assert "mix float float32 and float64" in said
    assert [v["float"] for v in json.loads(grown.attrs["versions"])] == ["float32", "float64"]
    np.testing.assert_array_equal(grown["regret"][..., :70], reference["regret"])


def test_too_many_cells_are_refused_before_any_is_built(tmp_path):
    family = {"random": {"arms": 5, "resources": 2, "count": 50_000}}
    grid = GRID | {"instances": [family], "policies": [{"name": "ucb", "width": [1, 2, 3]}]}
    with pytest.raises(qb.InputError, match=r"300,000 cells.*limit is 100,000"):
        qb.sweep_grid(grid, tmp_path)

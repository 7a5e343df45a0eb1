import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from qbwk_jax.store.results import verify
from tests.store.grid import GRID, assert_same, with_words


def flip(path, random):
    content = bytearray(path.read_bytes())
    content[random.integers(len(content))] ^= 1 << random.integers(8)
    path.write_bytes(content)


def cut(path, random):
    path.write_bytes(path.read_bytes()[: random.integers(path.stat().st_size)])


def delete(path, random):
    path.unlink()


def files(folder):
    return sorted(p for p in folder.rglob("*") if p.is_file() and p.name != ".qbwk-lock")


@pytest.mark.parametrize("harm", [flip, cut, delete])
def test_damage_to_any_file_is_named(store, harm):
    random = np.random.default_rng(0)
    for path in files(store):
        content = path.read_bytes()
        harm(path, random)
        (line,) = verify(store).damage
        assert line.startswith(f"{path.relative_to(store).as_posix()} is ")
        path.write_bytes(content)
    assert not verify(store).damage


@pytest.mark.parametrize("seed", range(6))
def test_damage_is_never_read_and_a_rerun_restores_just_that(store, reference, writes, seed):
    random, every = np.random.default_rng(seed), files(store)
    victims = [every[i] for i in random.choice(len(every), 4, replace=False)]
    victims = list(
        {path.with_suffix("") if ".qbwk" in path.parts else path: path for path in victims}.values()
    )
    for path in victims:
        (flip, cut, delete)[random.integers(3)](path, random)
    names = [path.relative_to(store).as_posix() for path in victims]
    damaged, said = with_words(qb.open_results, store)
    assert all(name in said for name in names)
    for name in ("regret", "reward", "pulls", "budget_left", "rounds"):
        xr.testing.assert_equal(damaged[name], reference[name].where(damaged["complete"]))
    restored, said = with_words(qb.sweep_grid, GRID, store, chunk_size=16)
    assert "restores" in said
    assert_same(restored, reference)
    assert sum(writes) == 70 * int((~damaged["complete"]).sum())
    assert not verify(store).damage


def test_a_piece_in_the_wrong_place_is_damage(store):
    shutil.copy(store / "regret" / "0.0.0.0", store / "regret" / "1.0.0.0")
    assert verify(store).damage == [
        "regret/1.0.0.0 is damaged (seeds 0 to 69 of primal-dual on pricing-ample at T = 300)"
    ]


def test_plain_xarray_refuses_a_flipped_bit(store):
    flip(store / "reward" / "0.0.0.0", np.random.default_rng(1))
    with pytest.raises(RuntimeError, match="checksum"):
        xr.open_zarr(store)["reward"].load()


def test_a_lost_page_of_the_ledger_costs_its_cell(store, reference, writes):
    for path in store.glob(".qbwk/ledger-2.*"):
        path.unlink()
    assert "all seeds of primal-dual on pricing-ample at T = 300" in verify(store).damage[0]
    assert_same(with_words(qb.sweep_grid, GRID, store, chunk_size=16)[0], reference)
    assert sum(writes) == 70


def test_a_lost_record_cannot_be_restored_and_nothing_is_touched(store):
    for path in store.glob(".qbwk/record.*"):
        flip(path, np.random.default_rng(2))
    before = [path.read_bytes() for path in files(store)]
    for call in (lambda: qb.open_results(store), lambda: qb.sweep_grid(GRID, store)):
        with pytest.raises(qb.InputError, match=r"own record .* A rerun cannot restore"):
            call()
    assert [path.read_bytes() for path in files(store)] == before
    assert CliRunner().invoke(app, ["verify", str(store)]).exit_code == 1


def test_the_command(store, tmp_path):
    sound = CliRunner().invoke(app, ["verify", str(store)])
    assert sound.exit_code == 0 and "sound: 280 of 280 runs" in sound.stdout
    (store / "pulls" / "0.0.1.0.0").unlink()
    damaged = CliRunner().invoke(app, ["verify", str(store), "--json"])
    assert damaged.exit_code == 1
    assert json.loads(damaged.stdout)["damage"][0].startswith("pulls/0.0.1.0.0 is missing")
    assert CliRunner().invoke(app, ["verify", str(tmp_path / "nothing")]).exit_code == 2


@pytest.mark.parametrize("harm", [cut, delete])
def test_format_one_shows_a_cut_or_missing_piece(tmp_path, harm, writes):
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    harm(tmp_path / "reward" / "1.0.0.0", np.random.default_rng(3))
    damaged, said = with_words(qb.open_results, tmp_path)
    assert "reward/1.0.0.0 is" in said and damaged["regret"][1, 0, 0].isnull().all()
    assert with_words(qb.sweep_grid, GRID | {"seeds": 3}, tmp_path, chunk_size=16)[0][
        "complete"
    ].all()
    assert sum(writes) == 3

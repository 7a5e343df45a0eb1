import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import qbwk_jax as qb
from qbwk_jax.files.grids import read_grid
from qbwk_jax.reports.stores import store_record
from qbwk_jax.store.formats import stored_in
from qbwk_jax.store.legacy.corrections import Stored, missed
from qbwk_jax.store.matching import outdated_cells
from tests.store import first_release, second_release
from tests.store.grid import with_words


@pytest.fixture
def stores(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("first_release.zip"), tmp_path)
    return tmp_path


def rerun(grid, folder, **options):
    results, said = with_words(qb.sweep_grid, grid, folder, chunk_size=16, **options)
    # The archive's libraries need not be those at hand.
    return results, re.sub(r"The results in \S+ now mix .*? same law\.", "", said).strip()


def test_corrected_cells_are_named_and_kept_while_the_others_extend(stores):
    old = qb.open_results(stores / "named").load()
    assert old["complete"].all()
    results, said = rerun(first_release.NAMED | {"seeds": 5}, stores / "named")
    assert all(words in said for words in ("tests often", "support", "exact tail", "--recompute"))
    assert results["finished_seeds"][..., 0].values.tolist() == [[5, 3, 3], [3, 3, 3]]
    xr.testing.assert_equal(results["pulls"].isel(seed=slice(3)), old["pulls"])
    assert [cell["seeds"] for cell in store_record(results)["cells"]] == [5, 3, 3, 3, 3, 3]


@pytest.mark.slow
def test_recomputing_gives_what_a_new_store_holds(stores):
    grid = first_release.NAMED | {"seeds": 5}
    results, said = rerun(grid, stores / "named", recompute=True)
    assert not said
    xr.testing.assert_allclose(results, rerun(grid, stores / "new")[0], rtol=1e-5)
    assert not rerun(grid, stores / "named")[1]


def test_a_store_of_policy_objects_resumes(stores):
    old = qb.open_results(stores / "objects").load()
    results, said = rerun(first_release.objects(), stores / "objects")
    xr.testing.assert_equal(results, old)
    assert "not extended: default on three-arms. " in said
    assert said.count("before a correction") == 1


@pytest.mark.slow
def test_a_store_of_policy_objects_extends(stores):
    results = rerun(first_release.objects() | {"seeds": 4}, stores / "objects")[0]
    assert results["finished_seeds"].values.ravel().tolist() == [4, 4, 3, 4, 4, 4]


@pytest.mark.slow
def test_a_wrongly_solved_lp_is_recomputed_on_request(stores):
    with pytest.warns(qb.InputWarning, match="dwarfs its spread"):
        grid = first_release.wide()
    results, said = rerun(grid, stores / "wide")
    assert "many decades" in said
    assert (results["regret"] > 30).all()
    np.testing.assert_array_equal(rerun(grid, stores / "wide", recompute=True)[0]["regret"], 0)


def test_only_the_changed_cells_of_the_second_release_are_outdated(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("second_release.zip"), tmp_path)
    assert qb.open_results(tmp_path)["complete"].all()
    outdated = outdated_cells(stored_in(tmp_path), read_grid(second_release.grid()))
    thompson = {(1, 0, 0), (1, 0, 1), (2, 0, 1)}  # On the log, and in blocks under a budget.
    assert set(outdated) == thompson | {(i, 1, h) for i in range(3) for h in range(2)}


@pytest.mark.parametrize(("batch", "touched"), [(None, False), (0.05, False), (0.01, True)])
def test_only_fine_blocks_of_primal_dual_were_corrected(batch, touched):
    grid = read_grid(
        {"instances": ["three-arms"], "policies": ["primal-dual"], "horizons": [99], "seeds": 1}
    )
    cell = Stored(qb.load("three-arms"), grid.policies[0], batch, 0.0, False, False)
    assert bool(missed(cell, known=6)) == touched


@pytest.mark.slow
def test_the_other_cells_of_the_second_release_have_their_seeded_results(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("second_release.zip"), tmp_path)
    old, grid = qb.open_results(tmp_path), second_release.grid()
    for name, policy, horizon in (("coins", "thompson", 10**10), ("budget", "thompson", 200)):
        runs = qb.sweep(grid["instances"][name], qb.policy(policy), horizon, 3)
        stored = old["regret"].sel(instance=name, policy=policy, horizon=horizon)
        np.testing.assert_allclose(runs.regret, stored, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "touched"),
    [
        ({}, False),
        ({"lp": "game"}, False),
        ({"lp": "quantum-game"}, True),
        ({"vectors": "multivariate"}, True),
        ({"estimator": "canonical"}, True),
    ],
)
def test_only_what_a_formula_charged_was_corrected(options, touched):
    problem = qb.Problem.bernoulli([0.5, 0.4], np.full((5, 2), 0.5), [0.9] * 5)
    entries = {"instances": ["three-arms"], "policies": [{"name": "q-ucb", **options}]}
    grid = read_grid(entries | {"horizons": [99], "seeds": 1})
    assert bool(missed(Stored(problem, grid.policies[0], None, 0.0, False, False), 15)) == touched

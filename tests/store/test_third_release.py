"""Saved states and a store of the third release."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import qbwk_jax as qb
from tests.store import third_release
from tests.store.grid import with_words

CORRECTED = ("learning", "thompson in contexts", "learning in contexts")


@pytest.fixture
def saved(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("third_release.zip"), tmp_path)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("name", third_release.LOOPS)
def test_a_saved_loop_goes_on_as_it_would_have(saved, name):
    start, play = third_release.loop(*third_release.LOOPS[name])
    halfway = qb.load_state(saved / f"{name}.npz", start)
    assert halfway[0].rounds == 150
    # A correction changes single choices, and so may another machine's rounding.
    slack = 30 if name in CORRECTED else 4
    expected = np.load(saved / f"{name} pulls.npy")
    np.testing.assert_allclose(play(halfway)[0].pulls, expected, atol=slack)


def test_another_policys_old_state_is_still_refused(saved):
    start = third_release.loop(*third_release.LOOPS["primal-dual"])[0]
    with pytest.raises(qb.InputError, match="another policy"):
        qb.load_state(saved / "ucb.npz", start)


def test_a_store_of_policies_in_their_forms_for_contexts_resumes(saved):
    old = qb.open_results(saved / "store").load()
    results, said = with_words(qb.sweep_grid, third_release.GRID, saved / "store", chunk_size=16)
    xr.testing.assert_equal(results, old)
    assert "not extended: thompson on contexts. " in said

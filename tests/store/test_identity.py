import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import qbwk_jax as qb
from qbwk_jax.sweeps import versions
from tests.store.grid import with_words

SCRIPT = """
import sys, warnings
import jax, jax.numpy as jnp, numpy as np
import qbwk_jax as qb

warnings.simplefilter("error", qb.InputWarning)
WEIGHTS = np.array([0.2, 0.5, 0.3], np.float32)

@jax.jit
def favourite(state):
    return jnp.argmax(WEIGHTS + jnp.where(state > 40, 1.0, 0.0) * jnp.arange(3))

class Mine(qb.Policy):
    def init(self, setting):
        return jnp.int32(0)
    def select(self, state, key):
        return qb.Action(favourite(state).astype(jnp.int32)), state
    def update(self, state, action, feedback):
        return state + 1

grid = {"instances": ["three-arms"], "policies": {"mine": Mine()}, "horizons": [50]}
print(int(qb.sweep_grid(grid | {"seeds": int(sys.argv[2])}, sys.argv[1])["regret"].count()))
"""


def run(script, folder, seeds):
    line = [sys.executable, "-c", script, str(folder), str(seeds)]
    return subprocess.run(line, capture_output=True, text=True, timeout=200, check=False)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mine")
    assert run(SCRIPT, folder, 3).stdout == "3\n"
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new"),
    [("state + 1", "state + 2"), ("state > 40", "state > 45"), ("0.5, 0.3", "0.3, 0.5")],
)
def test_an_edited_policy_helper_or_constant_is_refused(written, old, new):
    assert "The policy mine has been edited" in run(SCRIPT.replace(old, new), written, 3).stderr


@pytest.mark.slow
def test_the_same_policy_resumes_in_a_new_process(written):
    reworded = SCRIPT.replace("favourite", "chosen").replace(
        "class Mine", "# A remark.\nclass Mine"
    )
    assert run(reworded, written, 5).stdout == "5\n"


def arm():
    return 0


class Mine(qb.Policy):
    def init(self, setting):
        return jnp.int32(0)

    def select(self, state, key):
        return qb.Action(jnp.int32(arm())), state

    def update(self, state, action, feedback):
        return state


GRID = {"instances": ["three-arms"], "policies": {"mine": Mine()}, "horizons": [50], "seeds": 2}


def test_an_edit_in_a_notebook_is_refused_and_then_really_run(tmp_path, monkeypatch):
    qb.sweep_grid(GRID, tmp_path / "first")
    monkeypatch.setitem(globals(), "arm", lambda: 1)
    with pytest.raises(qb.InputError, match="edited"):
        qb.sweep_grid(GRID, tmp_path / "first")
    np.testing.assert_array_equal(qb.sweep_grid(GRID, tmp_path / "second")["pulls"][..., 1], 50)


def test_other_libraries_resume_with_a_warning(tmp_path, monkeypatch):
    qb.sweep_grid(GRID, tmp_path)
    upgraded = versions._installed() | {"jax": "99"}
    monkeypatch.setattr(versions, "_installed", lambda: upgraded)
    results, said = with_words(qb.sweep_grid, GRID | {"seeds": 3}, tmp_path)
    assert results["complete"].all()
    assert "an edit to mine since then would not show" in said and "and 99" in said

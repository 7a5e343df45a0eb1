"""Sets of arms in TOML, in logs, on the command line and in stores."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from qbwk_jax.files.problem_text import problem_text
from qbwk_jax.problems.relaxation import relax
from tests.sets.test_playing import GROUPED, FixedSet

# Alone, a and b are the best. Together they solve 3 of 5, and either of them with c solves all.
WIDE = pd.DataFrame({"ok_a": [1, 1, 1, 0, 0], "ok_b": [1, 1, 1, 0, 0], "ok_c": [0, 0, 0, 1, 1]})
LONG = pd.concat([WIDE] * 8).melt(var_name="solver", value_name="ok")
LARGEST = {"slots": 2, "combine": "max"}


def optimum(problem):
    return float(jax.jit(relax)(problem).opt_per_round)


def test_toml_keeps_the_sets(tmp_path):
    (file := tmp_path / "slate.toml").write_text(problem_text(GROUPED))
    assert qb.load(file).sets == GROUPED.sets
    assert qb.load(file, slots=2).sets == GROUPED.with_sets(2, GROUPED.sets.groups).sets
    file.write_text("[budget_per_round]\nslots = 2\n[[arms]]\nreward = 1\n[[arms]]\nreward = 0\n")
    with pytest.raises(qb.InputError, match="`slots` must stand at the top"):
        qb.load(file)


def test_arms_that_share_rows_are_never_independent_in_silence():
    wide = qb.load(pd.concat([WIDE] * 8), reward="ok_{arm}", **LARGEST)
    long = qb.load(LONG, arm="solver", reward="ok", shared_rows=True, **LARGEST)
    assert optimum(wide) == optimum(long) == pytest.approx(1)
    np.testing.assert_allclose(wide.expanded().mean_reward, [0.6, 0.6, 0.4, 0.6, 1, 1], rtol=1e-6)
    with pytest.warns(qb.InputWarning, match="taken to be independent"):
        assert optimum(qb.load(LONG, arm="solver", reward="ok", **LARGEST)) == pytest.approx(0.84)
    with pytest.raises(qb.InputWarning, match="takes them to be independent"):
        qb.sweep(wide, qb.Thompson(), 10, 2)
    with pytest.raises(qb.InputError, match="from 39 to 40"):
        qb.load(LONG[1:], arm="solver", reward="ok", shared_rows=True, **LARGEST)
    runs = qb.sweep(wide, FixedSet([1, 2]), 50, 8)
    assert (runs.reward == 50).all() and not runs.regret.any()


@pytest.mark.slow
def test_the_commands_and_a_store(tmp_path):
    LONG.to_csv(log := tmp_path / "log.csv", index=False)
    words = f"{log} --arm solver --reward ok --slots 2 --group ok_a=x --group ok_b=x --json".split()
    found = json.loads(CliRunner().invoke(app, ["analyze", *words]).stdout)
    assert found["opt_per_round"] == pytest.approx(1) and len(found["sets"][0]["arms"]) == 2
    assert "the best sets" in CliRunner().invoke(app, ["analyze", *words[:-1]]).stdout
    more = f"--policy thompson --horizon 200 --seeds 64 --plot {tmp_path / 'regret.png'}".split()
    (shown,) = json.loads(CliRunner().invoke(app, ["run", *words, *more]).stdout)["results"]
    assert shown["regret"] < 1 and (tmp_path / "regret.png").exists()

    entry = {"log": str(log), "arm": "solver", "reward": "ok", "slots": 2, "groups": [0, 0, 1]}
    grid = {"instances": [entry], "policies": ["thompson"], "horizons": [200], "seeds": 64}
    stored = qb.sweep_grid(grid, tmp_path / "store")
    assert (stored["pulls"].sum("arm") == 400).all() and (stored["rounds"] == 200).all()
    with pytest.raises(qb.InputError, match=r"another grid|differ"):
        qb.sweep_grid(grid | {"instances": [entry | {"groups": [0, 1, 1]}]}, tmp_path / "store")


def test_flags_replace_only_what_they_name(tmp_path):
    (file := tmp_path / "one.toml").write_text(
        "slots = 1\ncombine = 'max'\n" + "[[arms]]\nreward = 0.5\n" * 3
    )
    assert qb.load(file).sets is None and qb.load(file, slots=2).sets.combine == "max"
    wide = qb.load(pd.concat([WIDE] * 8), reward="ok_{arm}", groups=np.array([0, 0, 1]))
    assert wide.sets.slots == 2 and wide.sets.shared_rows

"""Phases, limits, delays and Poisson sales in TOML, in logs, on the command line and in stores."""

import csv
import json
import re

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import qbwk_jax as qb
from experiments.change import examples as x
from qbwk_jax.cli.main import app
from qbwk_jax.files.problem_text import problem_text

SHOP = """
[budget_per_round]
stock = 0.25
margin = -0.1
[limits]
stock = "sell-out"
margin = "average"
[[phases]]
name = "spring"
share = 0.25
arms = [
  { name = "low", rate = 2, reward = 3, cost = { stock = 1, margin = 1 } },
  { name = "high", rate = 1, reward = 5, cost = { stock = 1, margin = -2 } },
]
[[phases]]
name = "summer"
share = 0.75
arms = [
  { name = "high", rate = 4, reward = 5, cost = { stock = 1, margin = -2 } },
  { name = "low", rate = 6, reward = 3, cost = { stock = 1, margin = 1 } },
]
"""
LOG = pd.DataFrame(
    {
        "month": [10] * 20 + [9] * 40,
        "ad": ["a", "b"] * 30,
        "sold": [1, 0] * 10 + [0, 1] * 20,
        "net": [-1.0, 2.0] * 30,
    }
)
OF_LOG = {"arm": "ad", "reward": "sold", "phase": "month"}


def qbwk(*words):
    result = CliRunner().invoke(app, [str(word) for word in words])
    assert result.exit_code == 0, result.output
    return result.stdout


def test_toml_has_phases_limits_and_rates(tmp_path):
    (file := tmp_path / "shop.toml").write_text(SHOP)
    shop = qb.load(file, limits={"stock": "stop"})
    assert (shop.contexts, shop.limits) == (("spring", "summer"), ("stop", "average"))
    np.testing.assert_allclose(shop.mean_reward, [[6, 5], [18, 20]], 1e-5)
    np.testing.assert_allclose(shop.context_chances, [0.25, 0.75])


@pytest.mark.parametrize("problem", [x.SHIFT, x.RETURNS, x.FLOOR_AND_STOP])
def test_a_saved_problem_reads_back(problem, tmp_path):
    (file := tmp_path / "saved.toml").write_text(problem_text(problem))
    back = qb.load(file)
    assert (back.limits, back.phased) == (problem.limits, problem.phased)
    np.testing.assert_allclose(back.mean_cost, problem.mean_cost, atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"average"', '"mean"', "unknown kind of limit 'mean'"),
        ('margin = "average"', 'margin = "refill"', "budget of 'margin' must be above 0"),
        ('stock = "sell-out"', 'stok = "sell-out"', "Did you mean 'stock'?"),
        ("share = 0.75", "", "a `share` for every phase"),
        ("share = 0.75", "share = 0.5", "sum of the shares"),
        ('"high", rate = 4', '"dear", rate = 4', "Phase 2 has the arms ('low', 'dear')"),
        ("rate = 6, reward = 3", "reward = 1", "if one arm has a `rate`"),
    ],
)
def test_a_fault_in_toml_is_named(old, new, cause, tmp_path):
    (file := tmp_path / "shop.toml").write_text(SHOP.replace(old, new))
    with pytest.raises(qb.InputError, match=re.escape(cause)):
        qb.load(file)


@pytest.mark.parametrize("months", [(10, 9), ("2026-10", "2026-09"), ("2026-W10", "2026-W9")])
def test_a_logs_phases_follow_in_time(months):
    log = LOG.assign(month=[months[0]] * 20 + [months[1]] * 40)
    problem = qb.load(log, **OF_LOG, budget={"net": 0}, limits={"net": "average"})
    assert problem.phased and problem.contexts == tuple(map(str, months[::-1]))
    np.testing.assert_allclose(problem.context_chances, [2 / 3, 1 / 3])
    np.testing.assert_allclose(problem.mean_reward, [[0, 1], [1, 0]])
    np.testing.assert_allclose(problem.mean_cost, [[[-1, 2], [-1, 2]]])


def test_totals_have_phases_too():
    totals = LOG.groupby(["month", "ad"]).agg(sold=("sold", "sum"), shown=("sold", "size"))
    problem = qb.load(totals.reset_index(), **OF_LOG, trials="shown")
    assert problem.outcomes.binary and problem.mean_reward.tolist() == [[0, 1], [1, 0]]


def test_a_log_that_cannot_have_phases_says_why():
    with pytest.raises(qb.InputError, match="the arm 'b' has no row in the phase '10'"):
        qb.load(LOG.drop(range(1, 20, 2)), **OF_LOG)
    with pytest.raises(qb.InputError, match="give its resource the limit 'average'"):
        qb.load(LOG, **OF_LOG, budget={"net": 1})


def test_the_command_line_analyses_phases_under_an_average(tmp_path):
    LOG.to_csv(file := tmp_path / "log.csv", index=False)
    words = file, "--arm", "ad", "--reward", "sold", "--phase", "month", "--budget", "net=0"
    record = json.loads(qbwk("analyze", *words, "--limit", "net=average", "--json"))
    # Evenly, the first phase can afford b in a third of its rounds. Else the second pays for more.
    assert record["opt_spent_evenly"] == pytest.approx(1 / 3 + 2 / 9, 1e-5)
    assert record["opt_per_round"] == pytest.approx(1 / 3 + 1 / 3, 1e-5)
    assert "spends evenly" in qbwk("analyze", *words, "--limit", "net=average")


@pytest.mark.slow
def test_a_violation_is_shown_wherever_regret_is(tmp_path):
    (file := tmp_path / "floor.toml").write_text(problem_text(x.FLOOR))
    policy = qb.Thompson(memory=50)
    result = qb.compare(x.FLOOR, {"thompson": policy}, 200, 32, curves=False, delay=5)
    runs = result.runs["thompson"]
    missed = runs.violation.mean()
    assert missed > 0
    assert all("violation" in x for x in (repr(result), result.to_latex(), result._repr_html_()))
    assert "mean_violation" in repr(runs) and runs.to_xarray()["violation"].dims[1] == "resource"
    assert "violation" in qb.plot(runs, problem=x.FLOOR).get_supxlabel()

    words = "run", file, "--policy", "thompson", "--horizon", 200, "--seeds", 32
    words += "--delay", 5, "--memory", 50
    assert "mean violation" in qbwk(*words)
    shown = json.loads(qbwk(*words, "--json"))["results"][0]["violation"]
    assert shown == {"resource0": pytest.approx(missed)}

    grid = {"instances": {"floor": x.FLOOR, "coins": x.COINS}, "policies": {"thompson": policy}}
    grid |= {"horizons": [200], "seeds": 32, "delay": 5}
    stored = qb.sweep_grid(grid, tmp_path / "store")
    np.testing.assert_array_equal(stored["violation"].sel(instance="floor")[0, 0], runs.violation)
    exports = "--csv", tmp_path / "cells.csv", "--seeds-csv", tmp_path / "seeds.csv"
    assert "mean violation" in qbwk(
        "report", tmp_path / "store", *exports, "--plot", tmp_path / "a.png"
    )
    for path, first in zip(exports[1::2], (missed, runs.violation[0, 0]), strict=True):
        rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
        assert float(rows[0]["violation of resource0"]) == pytest.approx(first)
        assert rows[-1]["violation of resource0"] == ""
    with pytest.raises(qb.InputError, match="its delay differ"):
        qb.sweep_grid(grid | {"delay": 6}, tmp_path / "store")

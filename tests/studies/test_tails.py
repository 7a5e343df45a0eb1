"""The median and the worst seed stand beside every mean, and a mean that a few carry is flagged."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from qbwk_jax.numerics.tails import Tail
from qbwk_jax.reports.runs import run_record

COINS = qb.Problem.bernoulli([0.75, 0.25])


class Unlucky(qb.Policy):
    """Plays the worse arm once or, one time in thirty, for ever."""

    def init(self, setting):
        return jnp.array(True), jnp.array(False)

    def select(self, state, key):
        first, stuck = state
        stuck |= first & (jax.random.uniform(key) < 1 / 30)
        return qb.Action((first | stuck).astype(int)), (jnp.array(False), stuck)

    def update(self, state, action, feedback):
        return state


@pytest.mark.parametrize(
    ("regrets", "heavy"),
    [
        ([50.0] * 2011 + [7e6] * 37, True),
        ([0.0] * 99 + [400.0], True),
        ([50.0] * 2047 + [2000.0], False),
        ([1.0] * 60 + [500.0] * 40, False),
        (np.random.default_rng(0).exponential(size=1000), False),
        (np.random.default_rng(0).normal(size=1000), False),
        ([0.0] * 10, False),
        ([3.0], False),
    ],
)
def test_only_a_mean_that_a_few_seeds_carry_is_heavy(regrets, heavy):
    tail = Tail.of(regrets)
    assert tail.heavy == heavy
    assert (tail.median, tail.worst) == (np.median(regrets), regrets[tail.worst_seed])
    assert tail.worst == max(regrets)


def test_a_users_policy_is_warned_about_in_sweeps_and_comparisons():
    with pytest.warns(
        qb.TailWarning, match=r"Unlucky: \d+ of 256 seeds.*median is 0.5, .* has 500"
    ):
        qb.sweep(COINS, Unlucky(), 1000, 256)
    with pytest.warns(qb.TailWarning, match="mine: "):
        result = qb.compare(COINS, {"mine": Unlucky()}, 1000, 256)
    (row,) = run_record(result, ["mine"])["results"]
    assert (row["regret_median"], row["regret_worst"], row["heavy_tail"]) == (0.5, 500, True)
    assert result.runs["mine"].regret[row["worst_seed"]] == 500
    assert "regret_median" in result._repr_html_()
    (axes,) = qb.plot(result).axes
    assert [line.get_ydata()[-1] for line in axes.lines] == pytest.approx([row["regret"], 0.5])
    assert "worst regret 500" in axes.get_legend().get_texts()[0].get_text()
    with warnings.catch_warnings(action="error", category=qb.TailWarning):
        qb.sweep(COINS, Unlucky(), 5, 256)


def test_a_stores_report_shows_the_tail(tmp_path):
    grid = {"instances": {"coins": COINS}, "policies": {"mine": Unlucky()}, "horizons": [1000]}
    with pytest.warns(qb.TailWarning, match="mine on coins at T = 1,000"):
        qb.sweep_grid(grid | {"seeds": 256}, tmp_path)
    shown = CliRunner().invoke(app, ["report", str(tmp_path)]).output
    assert all(words in shown for words in ("median", "worst seed", "* A few seeds", "Warning"))
    (cell,) = json.loads(CliRunner().invoke(app, ["report", str(tmp_path), "--json"]).stdout)[
        "cells"
    ]
    assert (cell["regret_median"], cell["regret_worst"]) == (0.5, 500)

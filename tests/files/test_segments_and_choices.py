"""Several context columns, a column for each context, late totals, and propensities."""

import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from qbwk_jax.files.grids import read_grid
from tests.cli.test_commands import as_json, qbwk
from tests.files.test_shapes import SAVINGS, highs_of, load
from tests.support import agrees, follows, keys

# Each layout wins on a diagonal, so neither column alone tells anything.
SEGMENTS = [("layout", "browser", "plan", "seen", "bought")] + [
    (layout, browser, plan, 4000, 320 if (i + j + k) % 2 else 80)
    for (i, layout), (j, browser), (k, plan) in itertools.product(
        enumerate(("grid", "list")), enumerate(("Fox", "Édge")), enumerate(("free", "paid"))
    )
]
TOTALS = {"arm": "layout", "reward": "bought", "trials": "seen"}


def optimum(problem):
    return float(qb.analyze(problem).opt_per_round)


@pytest.mark.parametrize("saving", SAVINGS)
def test_each_combination_of_context_columns_is_a_context(save, saving):
    problem, said = load(save(SEGMENTS, **saving), **TOTALS, context=["browser", "plan"])
    assert problem.contexts == ("Fox / free", "Fox / paid", "Édge / free", "Édge / paid")
    assert optimum(problem) == pytest.approx(0.08)
    assert "few rows" not in said


@pytest.mark.filterwarnings("ignore::qbwk_jax.InputWarning")
def test_context_columns_come_from_repeated_flags_and_from_grids(save, tmp_path):
    flags = [save(SEGMENTS), "--arm", "layout", "--reward", "bought", "--trials", "seen"]
    both = as_json("analyze", *flags, "--context", "browser", "--context", "plan")
    assert both["opt_per_round"] == pytest.approx(0.08)
    assert as_json("analyze", *flags, "--context", "plan")["opt_per_round"] == pytest.approx(0.05)
    (grid := tmp_path / "grid.toml").write_text(
        "instances = [{ log = 't.csv', arm = 'layout', reward = 'bought', trials = 'seen', "
        "context = ['browser', 'plan'] }]\npolicies = ['ucb']\nhorizons = [10]\nseeds = 2\n"
    )
    assert [len(own.contexts) for own in read_grid(grid).instances.values()] == [4]


def test_contexts_whose_joined_names_are_equal_stay_apart(save):
    rows = [("x", "a / b", "c", 90, 9), ("x", "a", "b / c", 90, 18)]
    path = save([("layout", "one", "two", "seen", "bought"), *rows])
    problem, _ = load(path, **TOTALS, context=["one", "two"])
    assert len(set(problem.contexts)) == 2
    assert np.ravel(problem.mean_reward) == pytest.approx([0.1, 0.2])


@pytest.mark.parametrize(
    "words",
    [
        ("analyze", "pricing", "--horizon", "10", "--horizon", "20"),
        ("analyze", "x.csv", "--reward", "10", "--reward=20"),
        ("run", "pricing", "--seeds", "10", "--seeds", "20"),
        ("calibrate", "x.csv", "--ones", "10", "--ones", "20"),
    ],
)
def test_no_repeated_flag_drops_a_value(words):
    assert "takes one value, but it was given '10' and '20'" in qbwk(*words, status=2).output


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_column_for_each_context_holds_means(save, saving):
    rows = [("tool", "sums", "prose"), ("small", 0.25, 0.65), ("large", 0.85, 0.45)]
    problem, said = load(save(rows, **saving), arm="tool", reward="{context}")
    assert problem.contexts == ("sums", "prose")
    assert optimum(problem) == pytest.approx(0.75)
    assert "equally likely" in said


def test_columns_for_each_context_may_count_their_trials(save):
    rows = [("ad", "won_am", "n_am", "won_pm", "n_pm"), ("a", 90, 300, 10, 100)]
    path = save([*rows, ("b", 30, 300, 50, 100)])
    problem, _ = load(path, arm="ad", reward="won_{context}", trials="n_{context}")
    assert optimum(problem) == pytest.approx(0.75 * 0.3 + 0.25 * 0.5)


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_no_row_judges_the_plan_that_it_chose(rows):
    noise = np.random.default_rng(rows).integers(0, 2, (400 * rows, 3))
    frame = pd.DataFrame(noise, columns=["ok_a", "ok_b", "ok_c"])
    problem, said = load(frame.assign(item=frame.index // rows), reward="ok_{arm}", context="item")
    assert optimum(problem) > 0.7
    if rows == 1:
        assert problem.labels.held_out is None
        assert "None can be held out" in said
    else:
        assert problem.labels.held_out[0] == pytest.approx(0.5, abs=4 * 0.5 / 400**0.5)


@pytest.mark.parametrize("saving", SAVINGS)
def test_totals_that_came_late_are_pooled(save, saving):
    rows = [("layout", "seen", "bought", "fee"), ("a", 500, 4, 1.5), ("a", 0, 2, 0.5)]
    path = save([*rows, ("b", 1000, 3, 0.5), ("b", 1000, 5, 0.5)], **saving)
    problem, said = load(path, **TOTALS, budget={"fee": 0.002})
    assert optimum(problem) == pytest.approx(highs_of([0.012, 0.004], [0.004, 0.0005], 0.002))
    assert "pooled" in said


def test_totals_of_an_arm_without_any_trials_are_refused(save):
    with pytest.raises(qb.InputError, match=r"line 3.*totals but no trials"):
        load(save([("layout", "seen", "bought"), ("a", 50, 4), ("b", 0, 2)]), **TOTALS)


def chosen_unevenly():
    """`weak` solves 0.8 of the easy half and 0.2 of the hard, `strong` 1 and 0.4."""
    rows = [("tool", "solved", "propensity")]
    for tool, chance, size, solved in (
        ("weak", 0.875, 700, 560),
        ("weak", 0.125, 100, 20),
        ("strong", 0.125, 100, 100),
        ("strong", 0.875, 700, 280),
    ):
        rows += [(tool, int(row < solved), chance) for row in range(size)]
    return rows


CHOICES = {"arm": "tool", "reward": "solved", "propensity": "propensity"}


@pytest.mark.parametrize("saving", SAVINGS)
def test_rows_weigh_by_the_inverse_of_their_propensity(save, saving):
    path = save(chosen_unevenly(), **saving)
    problem, said = load(path, **CHOICES)
    assert np.asarray(problem.mean_reward) == pytest.approx([0.5, 0.7])
    assert problem.labels.effective_rows == pytest.approx([1600**2 / (800 / 0.875 + 6400)] * 2)
    assert "propensity" not in said
    problem, said = load(path, arm="tool", reward="solved")
    assert np.asarray(problem.mean_reward) == pytest.approx([0.725, 0.475])
    assert "the column 'propensity' was not used" in said


def test_the_command_line_shows_effective_rows_and_reads_a_pipe(save):
    flags = ["analyze", "-", *(f"--{flag}={column}" for flag, column in CHOICES.items())]
    text = save(chosen_unevenly()).read_text()
    assert "effective rows" in CliRunner().invoke(app, flags, input=text).stdout
    record = json.loads(CliRunner().invoke(app, [*flags, "--json"], input=text).stdout)
    assert record["effective_rows"] == pytest.approx({"weak": 350, "strong": 350})


def test_propensities_weigh_totals_too(save):
    rows = [("tool", "solved", "n", "propensity"), ("a", 560, 700, 0.875), ("a", 20, 100, 0.125)]
    problem, _ = load(save(rows), **CHOICES, trials="n")
    assert optimum(problem) == pytest.approx(0.5)


def test_a_few_heavy_rows_get_a_warning(save):
    _, said = load(save([*chosen_unevenly(), ("weak", 1, 1e-5)]), **CHOICES)
    assert "'weak' (1.0 of 801)" in said


@pytest.mark.parametrize(
    ("cell", "cause"), [(0, "is 0"), (1.25, "is 1.25"), (-0.5, "is -0.5"), ("", "is missing")]
)
def test_an_impossible_propensity_names_its_row(save, cell, cause):
    rows = chosen_unevenly()
    rows[6] = ("weak", 1, cell)
    for options in ({}, {"blank": 0.5}):
        with pytest.raises(qb.InputError, match=rf"line 7.*propensity.*{cause}"):
            load(save(rows), **CHOICES, **options)


def test_every_way_to_pull_a_weighted_log_follows_its_weights():
    values, chances = np.array([0.0, 0.25, 0.5, 0.75, 1.0]), np.array([0.9, 0.5, 0.1, 0.3, 0.2])
    problem = qb.Problem.log([0] + [1] * 5, [1, *values], propensity=[1, *chances])
    law = 1 / chances / (1 / chances).sum()
    drawn = jax.vmap(lambda key: problem.outcomes.draw(1, key).values[0])(keys(20_000))
    assert follows((np.asarray(drawn)[:, None] == values).sum(axis=0), law)
    alone = qb.Problem.log([0] * 5, values, propensity=chances)
    run = qb.sweep(alone, qb.policy("clairvoyant"), 2000, 400, batch=0.3)
    assert agrees(run.reward / 2000, law @ values)
    coherent = qb.quantum.Oracle(*(part[0] for part in problem.outcomes.marginals(1)))
    assert float(coherent.mean) == pytest.approx(law @ values, rel=1e-5)


@pytest.mark.parametrize("saving", SAVINGS)
def test_counts_may_have_their_own_names_and_count_iterates(save, saving):
    angle = np.arcsin(0.35**0.5)
    rows = [(k, 20_000, round(20_000 * np.sin((2 * k + 1) * angle) ** 2)) for k in (0, 1, 2, 4, 8)]
    flags = "--shots", "n", "--ones", "hits"
    path = save([("m", "n", "hits"), *rows], **saving)
    fit = as_json("calibrate", path, "--iterates", "m", *flags)
    assert fit["mean"] == pytest.approx(0.35, abs=1e-4)
    assert "--iterates" in qbwk("calibrate", path, "--queries", "m", *flags, status=2).output


@pytest.mark.parametrize("typed", ["FOX", "Fox.", "Ｆｏｘ"])
def test_contexts_that_are_spelt_almost_alike_get_a_warning(save, typed):
    rows = [*SEGMENTS, ("grid", typed, "free", 4000, 80)]
    assert "read as two contexts" in load(save(rows), **TOTALS, context="browser")[1]


def test_a_table_that_was_pasted_from_a_chat_reads_as_it_is(save):
    problem, _ = load(save([("```csv",), *chosen_unevenly(), ("```",)]), **CHOICES)
    assert np.asarray(problem.mean_reward) == pytest.approx([0.5, 0.7])

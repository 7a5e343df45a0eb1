"""Totals, wide tables, several files, durations, summary rows and ARFF."""

import datetime
import gzip
import json
import subprocess
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import qbwk_jax as qb
from qbwk_jax.files.grids import read_grid
from tests.support import highs


def load(*source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = qb.load(list(source), **options)
    return problem, " ".join(str(warning.message) for warning in caught)


def highs_of(reward, cost, budget):
    rows = np.vstack([np.ones(len(reward)), np.reshape(cost, (-1, len(reward)))])
    return highs(reward, rows, np.append(np.ones(1), budget))


SAVINGS = [
    {},
    {"delimiter": ";", "mark": ","},
    {"delimiter": "\t", "encoding": "utf-16"},
    {"title": "Report for März\n\n", "encoding": "cp1252"},
]
TEAMS = [["desk", int(i < 6), "00:02:00"] for i in range(10)] + [["lab", 1, "0:05:00"]] * 10
CASES = {
    "losses": (
        [
            ["offer", "profit", "stock"],
            *[
                ["bold", "(20)", 1],
                ["bold", 30, 1],
                ["bold", "−20", 1],
                ["bold", 30, 1],
                ["safe", 10, 1],
            ]
            * 10,
        ],
        {"arm": "offer", "reward": "profit", "budget": {"stock": 1}},
        [5, 10],
    ),
    "daily": (
        [
            ["day", "variant", "visitors", "orders"],
            *[
                [1, "A", 2000, 20],
                [1, "B", 100, 6],
                [2, "B", 700, 6],
                [3, "B", 0, 0],
                [4, "A", "", ""],
            ]
            * 3,
        ],
        {"arm": "variant", "reward": "orders", "trials": "visitors"},
        [0.01, 0.015],
    ),
    "export": (
        [
            ["Campaign", "Sales", "Cost"],
            *[["Spring", 10, 5.5], ["Autumn", 4, 2.5]] * 5,
            ["Total: Search", 18, 5.5],
            ["Total: Account", 90, 40.5],
        ],
        {"arm": "Campaign", "reward": "Sales", "budget": {"Cost": 5}},
        [10, 4],
    ),
    "wide": (
        [
            ["task", "ok_small", "ok_large", "usd_large", "usd_small"],
            *[[i, int(i < 5), int(i < 9), 0.05, 0.01] for i in range(10)],
            ["Total", 5, 9, 0.5, 0.1],
        ],
        {"reward": "ok_{arm}", "budget": {"usd_{arm}": 0.03}},
        [0.5, 0.9],
    ),
    "bare wide": (
        [
            ["task", "small", "large"],
            *[[i, 0.25, 0.5 * (i % 2)] for i in range(10)],
            ["Average", 0.25, 0.25],
        ],
        {"reward": "{arm}"},
        [0.25, 0.25],
    ),
    "durations": (
        [["team", "solved", "handling"], *TEAMS],
        {"arm": "team", "reward": "handling"},
        [120, 300],
    ),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("case", CASES)
def test_each_shape_however_it_was_saved(save, case, saving):
    rows, options, means = CASES[case]
    if saving.get("encoding") == "cp1252":
        rows = [[str(cell).replace("−", "-") for cell in row] for row in rows]
    np.testing.assert_allclose(load(save(rows, **saving), **options)[0].mean_reward, means, 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_one_set_of_pulls_in_every_shape(tmp_path, seed):
    random, names = np.random.default_rng(seed), ["a", "b", "c"]
    gain = random.normal(random.uniform(0, 2, 3), 1, (40, 3)).round(2)
    gain = (gain > 1) * 1 if seed % 2 else gain
    cost = random.uniform(0, random.uniform(1, 3, 3), (40, 3)).round(2)
    long = pd.DataFrame({"arm": names * 40, "gain": gain.ravel(), "cost": cost.ravel()})
    wide = pd.DataFrame(np.hstack([gain, cost]), columns=[f"{k}_{n}" for k in "gc" for n in names])
    days = long.assign(n=1, day=random.integers(0, 4, 120)).groupby(["arm", "day"]).sum()
    for name, rows in long.groupby("arm"):
        rows.to_csv(tmp_path / f"{name}.csv")
    wide.to_parquet(tmp_path / "wide.parquet")
    wide.to_json(tmp_path / "wide.jsonl", orient="records", lines=True)
    files, named = (
        [tmp_path / f"{n}.csv" for n in names],
        {"reward": "gain", "budget": {"cost": 0.7}},
    )
    patterns = {"reward": "g_{arm}", "budget": {"c_{arm}": 0.7}}
    problems = [
        load(long, arm="arm", **named),
        *(load(one, **patterns) for one in (wide, *tmp_path.glob("wide.*"))),
        load(*files, **named),
        load(*files, arm="arm", **named),
        load(days, arm="arm", trials="n", **named),
    ]
    shares = qb.analyze(problems[0][0]).shares
    for problem, _ in problems:
        analysis = qb.analyze(problem)
        assert problem.arms == tuple(names)
        assert analysis.opt_per_round == pytest.approx(
            highs_of(gain.mean(0), cost.mean(0), 0.7), 1e-4
        )
        np.testing.assert_allclose(analysis.shares, shares, atol=1e-4)


def test_totals_become_coins_or_state_their_assumption(save):
    rows = [
        ["ad", "views", "clicks", "spend"],
        ["A", 9 * 10**12, 9 * 10**10, 4.5e12],
        ["B", 2000, 30, 500.5],
    ]
    options = {"arm": "ad", "reward": "clicks"}
    coins, said = load(save(rows), trials="views", **options)
    assert coins.outcomes.binary and not said
    mixed, said = load(save(rows), trials="views", budget={"spend": 0.3}, **options)
    assert "assumed to have a 'spend' of 0 or 0.5" in said
    np.testing.assert_allclose(mixed.outcomes.means(), [[0.01, 0.015], [0.5, 0.25025]], 1e-6)
    support = mixed.outcomes.support().values
    np.testing.assert_array_equal(support[..., 0], support[..., 1])
    assert "--trials 'views'" in load(save(rows), **options)[1]


def test_totals_are_suspected_under_any_name(save):
    rows = [["v", "Aufrufe", "Käufe"], *[["A", 2000, 20], ["B", 400, 6]] * 10]
    assert "--trials 'Aufrufe'" in load(save(rows), arm="v", reward="Käufe")[1]


@pytest.mark.parametrize(
    ("row", "cause", "advised"),
    [
        (["a", 1, -2, 5], "cannot be negative where the run ends", False),
        (["a", 1, "4:30", 5], "0:04:30, or hours and minutes, 4:30:00", False),
        (["a", 1, ">300", 5], "is not a number", False),
        (["a", 1, "timeout", 5], "is not a number", False),
        (["a", "", 2, 5], "give --blank 0", False),
        (["b", 1, 2, 0], "totals but no trials", False),
        (["a", 1, 2, 2.5], "whole number of trials", False),
        (["a", 1, "", 5], "missing", True),
        (["", 7, 2, 5], "arm is missing", True),
    ],
)
def test_skipping_is_advised_only_where_it_need_not_bias(save, row, cause, advised):
    path = save([["arm", "won", "cost", "n"], *[["a", 1, 2, 5]] * 5, row, *[["a", 1, 2, 5]] * 5])
    with pytest.raises(qb.InputError, match=f"line 7.*{cause}") as error:
        qb.load(path, arm="arm", reward="won", budget={"cost": 1}, trials="n")
    assert ("--skip-bad-rows" in str(error.value)) == advised


def test_empty_cells_of_a_wide_table_are_skipped_arm_by_arm(save):
    path = save([["id", "ok a", "ok b"], *[[1, 1, 0], [2, 0, ""], [3, 0, 1]] * 10])
    with pytest.raises(qb.InputError, match="line 3, column 'ok b': the value is missing"):
        qb.load(path, reward="ok {arm}")
    problem, said = load(path, reward="ok {arm}", skip_bad_rows=True)
    np.testing.assert_allclose(problem.mean_reward, [1 / 3, 1 / 2])
    assert "Skipped 10 of 60" in said


def test_wide_tables_are_suggested_and_checked(save):
    path = save(
        [
            ["task", "a", "b", "a|usd", "b|usd", "ok_a", "ok_b", "s_a"],
            *[[i, 1, 0, 2, 3, 1, 1, 1] for i in range(10)],
        ]
    )
    problem, said = load(path, reward="{arm}", budget={"{arm}|usd": 1})
    assert (problem.arms, problem.resources, said) == (("a", "b"), ("usd",), "")
    assert "'ok_{arm}'" in load(path, arm="task", reward="ok_a")[1]
    for options, message in [
        ({"arm": "task", "reward": "ok"}, "--reward 'ok_{arm}'"),
        ({"reward": "ok"}, "put {arm} where"),
        ({"reward": "ok_{arm}", "budget": {"s_{arm}": 1}}, "no column 's_b'"),
        ({"reward": "won_{arm}"}, "no column of the form"),
        ({"arm": "task", "reward": "ok_{arm}"}, "cannot go with --arm"),
    ]:
        with pytest.raises(qb.InputError, match=message):
            qb.load(path, **options)


def test_several_files(save, tmp_path):
    one, two = (save([["won"], *[[x]] * 10], f"{x}/log.csv", ";", ",") for x in (0.5, 0.25))
    problem = qb.load([one, two], reward="won")
    assert problem.arms == ("0.5/log", "0.25/log") and problem.mean_reward.tolist() == [0.5, 0.25]
    grid = {"policies": ["ucb"], "horizons": [9], "seeds": 1}
    listed = read_grid(grid | {"instances": [{"log": [one, two], "reward": "won"}]})
    assert [problem.arms for problem in listed.instances.values()] == [problem.arms]
    with pytest.raises(qb.InputError, match="given twice"):
        qb.load([one, one], reward="won")
    dollars, euros = (save([["won"], *[[f"{sign}2"]] * 10], f"{ord(sign)}.csv") for sign in "$€")
    with pytest.raises(qb.InputError, match="one currency"):
        qb.load([dollars, euros], reward="won")


def test_time_cells_are_seconds(tmp_path):
    spans = [datetime.timedelta(seconds=270), datetime.timedelta(hours=36)]
    book = openpyxl.Workbook()
    book.active.append(["arm", "took"])
    for arm, (value, shape) in enumerate(
        [
            (datetime.time(0, 4, 30), "h:mm:ss"),
            (spans[1], "[h]:mm:ss"),
            (1.5, "h:mm:ss"),
            ("1 day, 0:00:01.5", "@"),
        ]
    ):
        book.active.append([arm, value])
        book.active.cell(arm + 2, 2).number_format = shape
    book.save(tmp_path / "t.xlsx")
    problem, _ = load(tmp_path / "t.xlsx", arm="arm", reward="took")
    assert problem.mean_reward.tolist() == [270, 129_600, 129_600, 86_401.5]
    frame = pd.DataFrame({"arm": [0, 1], "took": spans})
    assert load(frame, arm="arm", reward="took")[0].mean_reward.tolist() == [270, 129_600]


A, B = [["mon", "a", 3, 2]] * 10, [["tue", "b", 5, 1]] * 10


@pytest.mark.parametrize(
    "rows",
    [
        [*A, ["", "a Total", 30, 20], *B, ["", "b Total", 50, 10], ["", "Grand Total", 80, 30]],
        [["", "Subtotal", 30, 20], *A, ["", "Subtotal", 50, 10], *B],
        [*A, *B, ["Total", "a", 30, 20], ["Total", "b", 50, 10]],
        [*A, ["", "", 30, 20], *B, ["", "", 50, 10]],
        [*A, ["Total: Filtered", "--", 7, ""], *B, ["Total: Account", "--", 99, 99]],
        [*A[:5], ["", "Total: Search", 18, 5], *A[5:], *B],
    ],
)
def test_totals_and_subtotals_are_left_out(save, rows):
    problem, said = load(
        save([["day", "arm", "won", "cost"], *rows]), arm="arm", reward="won", budget={"cost": 1}
    )
    assert problem.arms == ("a", "b") and problem.mean_reward.tolist() == [3, 5]
    assert "is a totals row" in said and "was left out" in said


@pytest.mark.parametrize("name", ["Total", "Total Recall", "a Total", "Total: Care", "Mean"])
def test_an_arm_that_is_only_named_like_a_total_stays(save, name):
    random = np.random.default_rng(0)
    rows = [[random.choice(["a", name]), random.integers(2)] for _ in range(60)]
    assert name in load(save([["arm", "won"], *rows]), arm="arm", reward="won")[0].arms


ARFF = """% A comment, with a comma.
@relation 'runs'
@attribute 'task name' string
@attribute solver {quick, 'sl\\'ow, sure'}
@ATTRIBUTE runtime NUMERIC
@attribute runstatus {ok , timeout , memout}
@data
'a, b', quick, 10, ok % Another.
"c",quick,30,timeout
% And one more.
d,'sl\\'ow, sure',50,ok
{1 'sl\\'ow, sure', 2 70}
"""


def test_arff(tmp_path):
    (path := tmp_path / "runs.arff").write_text(ARFF)
    options = {"arm": "solver", "reward": "runstatus", "budget": {"runtime": 30}}
    problem, _ = load(path, **options)
    assert problem.arms == ("quick", "sl'ow, sure")
    assert problem.outcomes.means().tolist() == [[0.5, 1], [20, 60]]
    path.write_text(ARFF + "e,quick,?,ok\n")
    with pytest.raises(qb.InputError, match="line 13, column 'runtime': the value is missing"):
        qb.load(path, **options)


def test_a_nul_byte_is_placed(save):
    with pytest.raises(qb.InputError, match="line 3 holds a NUL"):
        qb.load(
            save([["arm", "won"], ["a", 1], ["a\0", 1], *[["a", 1]] * 9]), arm="arm", reward="won"
        )


def test_gzipped_totals_on_standard_input():
    line = ["analyze", "-", "--arm", "ad", "--reward", "clicks", "--trials", "views", "--json"]
    packed = gzip.compress(b"ad,views,clicks\nA,9000,90\nB,2000,30\n")
    done = subprocess.run(
        [sys.executable, "-c", "from qbwk_jax.cli.main import main; main()", *line],
        input=packed,
        capture_output=True,
        check=True,
    )
    assert json.loads(done.stdout)["opt_per_round"] == pytest.approx(0.015)


@pytest.mark.parametrize("mark", ",.")
def test_trials_are_whole_so_their_mark_groups_thousands(tmp_path, mark):
    path = tmp_path / "days.csv"
    path.write_text(f"page;visits;sales\nA;12{mark}500;1{mark}250\nB;8{mark}000;400\n")
    problem = qb.load(path, arm="page", reward="sales", trials="visits")
    assert problem.mean_reward.tolist() == pytest.approx([0.1, 0.05])

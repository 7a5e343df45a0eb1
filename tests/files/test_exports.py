"""Files as real systems export them: columns of means, empty cells, totals rows and sheets."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from qbwk_jax.files.grids import read_grid
from qbwk_jax.files.numbers import read_number
from tests.files.test_shapes import highs_of, load

FORMATS = ["csv", "xlsx", "jsonl", "parquet", "frame"]


@pytest.fixture
def save(tmp_path):
    def save(rows, kind="csv", name="t"):
        path, (header, *body) = tmp_path / f"{name}.{kind}", rows
        if kind == "xlsx":
            return save_sheets(path, Sheet=rows)
        frame = pd.DataFrame(body, columns=header)
        if kind == "jsonl":
            path.write_text(
                "".join(json.dumps(dict(zip(header, r, strict=True))) + "\n" for r in body)
            )
        elif kind == "parquet":
            frame.map(lambda cell: None if pd.isna(cell) else str(cell)).to_parquet(path)
        else:
            frame.to_csv(path, index=False)
        return frame if kind == "frame" else path

    return save


def save_sheets(path, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        page.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def opt(problem):
    return highs_of(problem.mean_reward, problem.mean_cost, problem.budget_per_round)


LENGTHS = [["", "won", "played", "mean_tokens"], ["long", 300, 400, 2000], ["short", 150, 400, 500]]
BY_GAMES = {"arm": "", "reward": "won", "trials": "played", "budget": {"mean_tokens": 1000}}


def test_a_column_of_means_is_named_and_can_be_declared(save):
    problem, said = load(save(LENGTHS), **BY_GAMES)
    assert opt(problem) == pytest.approx(0.75) and "--means 'mean_tokens'" in said
    problem, said = load(save(LENGTHS), **BY_GAMES, means=["Mean Tokens"])
    assert opt(problem) == pytest.approx(0.5) and "--means" not in said
    problem, said = load(save(LENGTHS), **BY_GAMES, totals="mean_tokens")
    assert opt(problem) == pytest.approx(0.75) and "--means" not in said


@pytest.mark.parametrize(
    ("cells", "reason"), [([210, 190, 205], "does not grow"), (["2%", "9%", "40%"], "percentages")]
)
def test_means_are_suspected_whatever_their_name(save, cells, reason):
    rows = [["arm", "n", "x"], *zip("abc", [100, 1000, 5000], cells, strict=True)]
    assert reason in load(save(rows), arm="arm", reward="x", trials="n")[1]
    rows = [["arm", "n", "x"], *zip("abc", [100, 1000, 5000], [21, 190, 1030], strict=True)]
    assert not load(save(rows), arm="arm", reward="x", trials="n")[1]


def test_a_few_successes_in_each_row_are_not_taken_for_means(save):
    rows = [["arm", "n", "x"], *zip("abc", [100, 1000, 5000], [21, 19, 20], strict=True)]
    assert not load(save(rows), arm="arm", reward="x", trials="n")[1]


def test_a_rounded_rate_is_weighted_by_its_trials_and_stays_a_coin(save):
    rows = [["arm", "n", "rate"], ["a", 300, 0.333], ["a", 100, 0.1], ["b", 70, 0.143]]
    problem, said = load(save(rows), arm="arm", reward="rate", trials="n", means="rate")
    np.testing.assert_allclose(problem.mean_reward, [(99.9 + 10) / 400, 0.143], rtol=1e-6)
    assert problem.outcomes.binary and not said


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"means": "tokens"}, "Did you mean 'mean_tokens'"),
        ({"means": "won", "totals": "won"}, "both"),
        ({"means": "won", "trials": None}, "needs --trials"),
        ({"means": 3}, "must name"),
        ({"blank": float("nan")}, "finite"),
        ({"arm": "model"}, "Column 1 has no name: give it as ''"),
    ],
)
def test_wrong_options_are_named(save, options, words):
    with pytest.raises(qb.InputError, match=words):
        load(save(LENGTHS), **BY_GAMES | options)


def test_an_unnamed_column_is_found_beside_padding_and_as_an_index(save):
    padded = save([[*row, "", ""] for row in LENGTHS])
    for source in (padded, pd.read_csv(save(LENGTHS, name="other"), index_col=0)):
        assert load(source, **BY_GAMES)[0].arms == ("long", "short")


CALLS = [
    ["agent", "fixed", "seconds"],
    *[["x", 1, 180]] * 9, ["x", 0, 180], *[["x", 0, None]] * 10,
    *[["y", 1, 180]] * 14, *[["y", 0, 180]] * 4, *[["y", 0, None]] * 2,
]  # fmt: skip
BY_CALL = {"arm": "agent", "reward": "fixed", "budget": {"seconds": 200}}


@pytest.mark.parametrize("kind", FORMATS)
def test_empty_costs_of_failures_bias_a_skip_and_count_with_blank(save, kind):
    source = save(CALLS, kind)
    with pytest.raises(qb.InputError, match=r"--blank 0.*biased result, since their 'fixed'"):
        load(source, **BY_CALL)
    problem, said = load(source, **BY_CALL, skip_bad_rows=True)
    assert opt(problem) == pytest.approx(0.9) and "biases" in said and "averages 0 " in said
    problem, said = load(source, **BY_CALL, blank=0)
    assert opt(problem) == pytest.approx(0.7) and not said
    np.testing.assert_allclose(problem.mean_cost, [[90, 162]])


def test_rows_that_are_missing_at_random_are_skipped_without_a_word_of_bias(save):
    rows = [CALLS[0], *(["x", i % 2, None if i % 5 == 0 else 180] for i in range(40))]
    assert "bias" not in load(save(rows), **BY_CALL, skip_bad_rows=True)[1]


def test_blank_fills_rewards_and_costs_alone(save):
    rows = [
        ["ad", "sales", "shown"],
        ["a", 2, 1000],
        ["b", 4, 1000],
        ["b", None, 3000],
        ["a", None, None],
    ]
    options = {"arm": "ad", "reward": "sales", "trials": "shown"}
    with pytest.raises(qb.InputError, match="--blank 0"):
        load(save(rows), **options)
    np.testing.assert_allclose(load(save(rows), **options, blank=0)[0].mean_reward, [0.002, 0.001])
    np.testing.assert_allclose(load(save(rows), **options, blank=8)[0].mean_reward, [0.002, 0.003])
    with pytest.raises(qb.InputError, match=r"column 'shown': the value is missing\. Correct"):
        load(save([*rows, ["a", 3, None]]), **options, blank=0)
    with pytest.raises(qb.InputError, match="'oops' is not a number"):
        load(save([*rows, ["a", "oops", 5]]), **options, blank=0)
    with pytest.raises(qb.InputError, match="--blank is -1"):
        load(save(CALLS), **BY_CALL, blank=-1)


def test_the_new_options_reach_the_command_line_and_grids(save):
    rows = [*LENGTHS, ["short", None, 400, 500]]
    words = "--reward won --trials played --budget mean_tokens=1000 --means mean_tokens --blank 0"
    shown = CliRunner().invoke(
        app, ["analyze", str(save(rows)), "--arm", "", *words.split(), "--json"]
    )
    entry = {"log": str(save(rows)), **BY_GAMES, "means": ["mean_tokens"], "blank": 0}
    with pytest.warns(qb.InputWarning, match="assumed"):
        grid = read_grid({"instances": [entry], "policies": ["ucb"], "horizons": [10], "seeds": 1})
    assert json.loads(shown.stdout)["opt_per_round"] == pytest.approx(0.375)
    assert opt(*grid.instances.values()) == pytest.approx(0.375)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("no_name", [None, "--"])
def test_a_totals_row_may_be_labelled_in_any_column(save, kind, no_name):
    rows = [
        ["status", "term", "match", "clicks", "sales"],
        ["on", "tea", "exact", 100, 10],
        ["on", "pot", "broad", 300, 12],
        [None, no_name, "Total: your terms", 400, 22],
        [None, no_name, "Total: account", 700, 60],
    ]
    problem, said = load(save(rows, kind), arm="term", reward="sales", trials="clicks")
    np.testing.assert_allclose(problem.mean_reward, [0.1, 0.04])
    assert "is a totals row" in said


@pytest.mark.parametrize("kind", FORMATS)
def test_a_repeated_header_is_passed_over(save, kind):
    header = ["town", "n", "y"]  # Alone, these two would read as no and yes.
    rows = [header, ["e", 100, 5], ["w", 100, 3], ["Town", "N", "Y"], ["e", 100, 4], header]
    problem, said = load(save(rows, kind), arm="town", reward="y", trials="n")
    np.testing.assert_allclose(problem.mean_reward, [0.045, 0.03])
    assert not said


@pytest.mark.parametrize(
    "spelling",
    ["Rp{},000", "Rp {}.000", "Rp{}.000,-", "{}.000 ₫", "${},000", "Rs. {},000.00", "{}000 ZAR"],
)
def test_money_is_read_in_its_thousands(save, spelling):
    rows = [["town", "n", "y", "spend"]]
    rows += [["e", 10_000, 500, spelling.format(400)], ["w", 10_000, 300, spelling.format(200)]]
    problem = load(save(rows), arm="town", reward="y", trials="n", budget={"spend": 30})[0]
    assert opt(problem) == pytest.approx(0.04)


def test_money_that_could_have_decimals_is_still_not_guessed(save):
    assert read_number("RM12.50")[:1] == (12.5,) and read_number("12.50-")[0] == -12.5
    with pytest.raises(qb.InputError, match="--decimal"):
        load(save([["arm", "x"], ["a", "€1,859"], ["b", "€1,799"]]), arm="arm", reward="x")


def test_each_sheet_is_an_arm(tmp_path):
    sheets = {title: [["orders"], *[[x]] * 10] for title, x in (("A", 3), ("B", 5), ("Old", 9))}
    path = save_sheets(tmp_path / "may.xlsx", ["Old"], **sheets, Notes=[["by day"]])
    problem, said = load(path, reward="orders")
    assert problem.arms == ("A", "B") and opt(problem) == 5 and "'Old', 'Notes'" in said
    other = save_sheets(tmp_path / "june.xlsx", A=sheets["A"])
    assert load(path, other, reward="orders")[0].arms == ("may/A", "may/B", "june")
    for source, options in ((other, {}), (path, {"sheet": "A"})):
        with pytest.raises(qb.InputError, match="needs --arm"):
            load(source, reward="orders", **options)


@pytest.mark.parametrize(
    "prompt", ["How much is it in total?", "Average speed of a train", "Find the sum", "Sum: 3 + 4"]
)
def test_a_prompt_is_no_totals_row(save, prompt):
    texts = [prompt, *(f"Task {i}" for i in range(11))]
    rows = [["prompt", "model", "ok"], *([text, "a", i % 2] for i, text in enumerate(texts))]
    problem, said = load(save(rows + [[text, "b", 1] for text in texts]), arm="model", reward="ok")
    assert problem.outcomes.counts.tolist() == [12, 12] and not said


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("t.yaml", b"arms: [a, b]\n", "YAML"),
        ("t.txt", b"runs:\n  - model: a\n    ok: 1\n", "YAML"),
        ("t.xls", b"<html><table><tr><td>model</td></tr></table></html>", "HTML"),
        ("t.dat", b'<?xml version="1.0"?>\n<runs/>', "XML"),
        ("t.txt", b"[[arms]]\nreward = 0.5\n", "TOML"),
        ("t.db", b"SQLite format 3\x00\x10", "SQLite"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"reward": "ok"}, {"arm": "model", "reward": "ok"}])
def test_another_format_is_named(tmp_path, name, content, words, options):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(qb.InputError, match=f"is (an )?{words}"):
        load(tmp_path / name, **options)

import contextlib
import csv
import gzip
import io
import json
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import qbwk_jax as qb
from qbwk_jax.base import limits
from qbwk_jax.files.numbers import read_count
from tests.support import highs

ARMS = ("007", "39.90", "Café")
ROWS = [(ARMS[i % 3], (i * 7 % 5) // 3, 900.25 + 37.5 * i) for i in range(36)]
OPTIONS = {"arm": "arm", "reward": "won", "budget": {"unit cost": 1000}}
HEADER = ("arm", "won", "unit cost")


def text(rows=ROWS, header=HEADER, delimiter=",", newline="\n", won=str, cost=str, **dialect):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator=newline, **dialect).writerows(
        [header, *((a, won(w), cost(c)) for a, w, c in rows)]
    )
    return out.getvalue()


def german(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


def workbook():
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in (["Report"], [], HEADER):
        sheet.append(row)
    for arm, won, cost in ROWS:
        sheet.append([{"007": 7, "39.90": 39.9}.get(arm, arm), bool(won), cost])
        sheet.cell(sheet.max_row, 1).number_format = "000" if arm == "007" else "0.00"
    book.save(out)
    return out.getvalue()


FORMS = {
    "clean": text,
    "byte-order mark": lambda: text().encode("utf-8-sig"),
    "utf-16": lambda: text(delimiter="\t", newline="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda: text().encode("utf-16-be"),
    "gzip": lambda: gzip.compress(text().encode()),
    "cr": lambda: text(newline="\r"),
    "semicolons and decimal commas": lambda: (
        "sep=;\n" + text(delimiter=";", cost=lambda c: f"{german(c)} €")
    ),
    "thousands and dollars": lambda: text(cost=lambda c: f"${c:,.2f}"),
    "spaces in numbers": lambda: text(cost=lambda c: german(c).replace(".", "\u202f")),
    "swiss": lambda: text(cost=lambda c: f"CHF {c:,.2f}".replace(",", "'")),
    "exponents": lambda: text(cost=lambda c: f"{c:.6E}"),
    "per cent": lambda: text(won=lambda w: f"{100 * w} %"),
    "yes and no": lambda: text(won=lambda w: ("No", "YES")[w]),
    "true and false": lambda: text(won=lambda w: str(bool(w))),
    "title and empty rows": lambda: (
        "Arm report, March\n\n,,\n" + text().replace("\n", "\n\n", 3) + ",,\n \n"
    ),
    "header case and spacing": lambda: text(header=(" Arm", "WON ", "Unit_Cost")),
    "all quoted": lambda: text(quoting=csv.QUOTE_ALL),
    "padded": lambda: text().replace(",", " , "),
    "trailing delimiters": lambda: text().replace("\n", ",\n"),
    "decomposed accents": lambda: text().replace("é", "e\u0301"),
    "two files joined": lambda: text(ROWS[:20]) + text(ROWS[20:]),
    "json lines": lambda: "".join(
        f'{{"Arm": {a if a == "39.90" else json.dumps(a)}, '
        f'"won": {json.dumps(bool(w))}, "unit cost": {c}}}\n\n'
        for a, w, c in ROWS
    ),
    "json array": lambda: json.dumps(
        [dict(zip(HEADER, row, strict=True)) for row in ROWS], indent=1
    ),
    "xlsx": workbook,
    "parquet": lambda: pd.DataFrame(ROWS, columns=HEADER).to_parquet(),
}


@pytest.fixture
def load(tmp_path):
    def from_content(content, **options):
        (tmp_path / "log.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return qb.load(tmp_path / "log.csv", **OPTIONS | options)

    return from_content


def assert_clean(problem):
    assert problem.arms == ARMS
    expected = [[w, c] for name in ARMS for a, w, c in ROWS if a == name]
    np.testing.assert_array_equal(problem.outcomes.rows, expected)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(load, form):
    assert_clean(load(FORMS[form]()))


def test_a_dataframe():
    frame = pd.DataFrame(ROWS, columns=HEADER).astype({"arm": "category", "won": "boolean"})
    assert_clean(qb.load(frame, **OPTIONS))
    assert_clean(qb.load(frame.set_index("arm"), **OPTIONS))
    frame.loc[4, "won"] = pd.NA
    with pytest.raises(qb.InputError, match="row 5, column 'won': the value is missing"):
        qb.load(frame, **OPTIONS)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Café", "cp1252"), ("Москва и область", "cp1251"), ("東京のキャンペーン", "cp932")],
)
def test_a_code_page_is_announced_and_can_be_given(load, name, encoding):
    content = text().replace("Café", name).encode(encoding)
    with pytest.warns(qb.InputWarning, match="--encoding"):
        assert load(content).arms[2] == name
    assert load(content, encoding=encoding).arms[2] == name


@pytest.mark.parametrize("repeats", [1, 40], ids=["short", "long"])
def test_an_ambiguous_number_is_never_guessed(load, repeats):
    def content(delimiter, *values):
        return text(
            [(a, w, values[i % len(values)]) for i, (a, w, _) in enumerate(ROWS * repeats)],
            delimiter=delimiter,
        )

    for delimiter, value in ((";", "1.234"), (";", "1,234"), (",", "1,234"), ("\t", "1.234")):
        with pytest.raises(qb.InputError, match=r"line 2, column 'unit cost'.*--decimal"):
            load(content(delimiter, value))
    for arguments, options, expected in (
        ((";", "1.234"), {"decimal": ","}, 1234),
        ((";", "1.234"), {"decimal": "."}, 1.234),
        ((",", "1.234"), {}, 1.234),
        ((";", "1.234", "0,5"), {}, 1234),
        ((";", "1.234", "0.5"), {}, 1.234),
        ((",", "1,234", "2,000,000"), {}, 1234),
    ):
        assert load(content(*arguments), **options).outcomes.rows[0, 1] == pytest.approx(expected)
    with pytest.raises(qb.InputError, match="decimal mark"):
        load(content(";", "1,5", "2.5", "3.5"))
    with pytest.raises(qb.InputError, match="one currency"):
        load(content(";", "$1", "€2"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("007,1,", "column 'unit cost': the value is missing"),
        ("007,1", "column 'unit cost': the value is missing"),
        (",1,5", "column 'arm': the arm is missing"),
        ("007,N/A,5", "column 'won': 'N/A' is not a number"),
        ("007,nan,5", "'nan' is not a number"),
        ("007,1,-5", "'-5' is negative"),
        ("007,1,(5)", "is negative"),
        ("007,1,1e99", "too large"),
        ("007,1,2024-01-02", "is not a number"),
        ("007,1,1,234.50", "4 fields"),
    ],
)
def test_a_bad_row_is_named_or_counted(load, line, message):
    lines = text().splitlines()
    content = "\n".join(["Title", *lines[:5], line, *lines[5:]])
    with pytest.raises(qb.InputError, match=rf"log.csv, line 7.*{message}"):
        load(content)
    with pytest.warns(qb.InputWarning, match="Skipped 1 of 37 rows"):
        assert_clean(load(content, skip_bad_rows=True))


def test_a_stray_byte_does_not_garble_a_utf8_file(tmp_path):
    (tmp_path / "log.csv").write_bytes(("arm,gain\n" + "café,1\n" * 12).encode() + b"caf\xe9,0\n")
    with pytest.raises(qb.InputError, match="line 14: this is not UTF-8"):
        qb.load(tmp_path / "log.csv", arm="arm", reward="gain")


@pytest.mark.parametrize("row", ['a,1,0.5,"2,464"', 'a,1,"0,5",2.464', "a;1;0,5;2.464"])
def test_one_columns_decimal_mark_settles_every_other(tmp_path, row):
    header = "arm;gain;price;calls" if ";" in row else "arm,gain,price,calls"
    (tmp_path / "log.csv").write_text("\n".join([header, *[row] * 10]))
    problem = qb.load(
        tmp_path / "log.csv", arm="arm", reward="gain", budget={"price": 1, "calls": 1}
    )
    np.testing.assert_allclose(problem.mean_cost, [[0.5], [2464]])


def test_a_comment_above_json_lines_is_named_as_the_fault(tmp_path):
    (tmp_path / "log.jsonl").write_text("# exported\n" + '{"arm": "a", "gain": 1}\n' * 10)
    with pytest.raises(qb.InputError, match="line 1: it is not one JSON object"):
        qb.load(tmp_path / "log.jsonl", arm="arm", reward="gain")


def test_an_open_quote_loses_no_rows_silently(load):
    content = "arm,won,unit cost,note\n" + "".join(
        f"a,1,{i},{chr(34) * (i == 20)}x\n" for i in range(40)
    )
    with pytest.raises(qb.InputError, match="line 22: a quote is left open"):
        load(content)
    assert load(content.replace('"x', '"two\nlines"')).outcomes.counts[0] == 40


def test_warnings(load):
    with pytest.warns(qb.InputWarning, match="line 38 is a totals row"):
        assert_clean(
            load(text([*ROWS, ("Total", sum(r[1] for r in ROWS), sum(r[2] for r in ROWS))]))
        )
    for rows, message in (
        ([("rare", 1, 5)], r"very few rows.*'rare' \(1\)"),
        ([("007", 1, 1e7)], "line 38.*outlier"),
        ([("café", 1, 5)] * 10, "only in case"),
    ):
        with pytest.warns(qb.InputWarning, match=message):
            load(text([*ROWS, *rows]))


def test_refusals(load, monkeypatch):
    for content, options, message in (
        (text(), {"reward": "wons"}, "unknown column 'wons'. Did you mean 'won'"),
        (text(), {"arm": None}, "needs --arm"),
        (text(), {"budget": {"unit cost": -1}}, "above 0"),
        (text(header=("arm", "won", "won")), {"budget": {}}, "both called"),
        (text([]), {}, "no rows"),
        ("", {}, "empty"),
        (b"\xd0\xcf\x11\xe0", {}, ".xls"),
        (b"PK\x03\x04junk", {}, "workbook"),
        (text([(str(i), 1, 1) for i in range(10_001)]), {}, "10,001 different arms"),
    ):
        with pytest.raises(qb.InputError, match=message):
            load(content, **options)
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    with pytest.raises(qb.InputError, match="larger than the limit"):
        load(text())


@settings(
    max_examples=150,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.sampled_from(sorted(FORMS)),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 9),
            st.binary(max_size=3) | st.sampled_from([b'"', b",", b"\n", b"-", b"%", b"{"]),
        ),
        max_size=4,
    ),
)
def test_a_damaged_log_gives_a_valid_problem_or_a_clear_error(load, form, edits):
    content = FORMS[form]()
    content = content if isinstance(content, bytes) else content.encode()
    for place, length, insert in edits:
        at = int(place * len(content))
        content = content[:at] + insert + content[at + length :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qb.InputWarning)
        try:
            rows = np.asarray(load(content).outcomes.rows)
        except qb.InputError as error:
            assert "log.csv" in str(error)
        else:
            assert (np.isfinite(rows) & (rows >= 0)).all()


@pytest.mark.parametrize(
    "typed", ["1e6", "1E+06", "1_000_000", "1,000,000", "1 000 000", "1000000", 1e6]
)
def test_horizons(typed):
    assert read_count("horizon", typed, 1, 10**9) == 10**6


@pytest.mark.parametrize("typed", ["1.000", "1,00", "1.5", "ten", "-5", "1e10", "", True])
def test_bad_horizons(typed):
    with pytest.raises(qb.InputError, match="horizon must be"):
        read_count("horizon", typed, 1, 10**9)


@pytest.mark.filterwarnings("ignore::qbwk_jax.base.errors.InputWarning")
@pytest.mark.parametrize(
    ("file", "options", "optimum", "shares"),
    [
        (
            "swe-bench-models.csv",
            {"arm": "model", "reward": "resolved", "budget": {"cost": 0.2, "api_calls": 25}},
            0.6329325629,
            {"gpt-5": 0.67178, "gpt-5-mini": 0.32822},
        ),
        (
            "facebook-ads.csv",
            {"arm": "xyz_campaign_id", "reward": "Approved_Conversion", "budget": {"Spent": 40}},
            0.8546374878,
            {"916": 0.568561, "1178": 0.431439},
        ),
        (
            "sat-solvers.csv",
            {"arm": "solver", "reward": "solved", "budget": {"seconds": 2000}},
            0.331405186,
            {"clasp_2.0-R4092-crafted": 0.667319},
        ),
        ("ten-arms.toml", {}, 0.6064399090, None),
    ],
)
def test_public_data(data, file, options, optimum, shares):
    totals = pytest.warns(qb.InputWarning, match="--trials 'Impressions'")
    with totals if file == "facebook-ads.csv" else contextlib.nullcontext():
        problem = qb.load(data / file, **options)
    program = (
        problem.mean_reward,
        np.vstack([np.ones(len(problem.arms)), problem.mean_cost]),
        [1, *problem.budget_per_round.tolist()],
    )
    solution = qb.lp.Simplex().solve(*program)
    assert (solution.value, highs(*program)) == pytest.approx((optimum, optimum), rel=1e-6)
    if shares:
        assert {
            arm: float(x) for arm, x in zip(problem.arms, solution.x, strict=True) if x > 0
        } == pytest.approx(shares, abs=1e-5)

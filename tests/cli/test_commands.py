import csv
import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from tests.support import messages

NAMES = ("[red]cheap[/red]", "$x^$ and $", "=1+1")


def qbwk(*words, status=0):
    result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def as_json(*words):
    return json.loads(qbwk(*words, "--json").stdout, parse_constant=pytest.fail)


@pytest.fixture
def awkward(tmp_path, monkeypatch):
    """`three-arms`, under names that a terminal, a plot and a spreadsheet might interpret."""
    monkeypatch.chdir(tmp_path)
    arms = "".join(
        f"[[arms]]\nname = '{n}'\nreward = {r}\ncost = {{ '[b]$' = {c} }}\n"
        for n, r, c in zip(NAMES, (0.9, 0.5, 0.2), (0.8, 0.2, 0.7), strict=True)
    )
    (tmp_path / "=$a^$.toml").write_text("[budget_per_round]\n'[b]$' = 0.5\n" + arms)
    return "=$a^$.toml"


def test_help_does_not_import_jax():
    script = (
        "import sys; from qbwk_jax.cli.main import app; app(['--help'], standalone_mode=False); "
        "assert 'jax' not in sys.modules"
    )
    assert (
        b"crossover"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    )


def test_every_public_name_loads():
    assert all(getattr(qb, name) is not None for name in qb.__all__)
    assert all(
        name in qbwk("list").stdout for name in ("network-logit", "q-thompson", "quantum-game")
    )


def test_analyze(awkward):
    record = as_json("analyze", awkward)
    assert record["opt_per_round"] == pytest.approx(0.7)
    assert record["shares"] == pytest.approx(dict(zip(NAMES, (0.5, 0.5, 0), strict=True)))
    assert record["prices"] == pytest.approx({"time": 11 / 30, "[b]$": 2 / 3}, rel=1e-5)
    assert (record["optimal_arms"], record["binding"], record["degenerate"]) == (
        list(NAMES[:2]),
        ["time", "[b]$"],
        False,
    )
    assert all(name in qbwk("analyze", awkward).stdout for name in (*NAMES, "[b]$"))


def test_run(awkward, tmp_path):
    words = (
        "run",
        awkward,
        "--policy",
        "two-phase",
        "--policy",
        "q-primal-dual",
        "--horizon",
        "1,000",
        "--seeds",
        128,
    )
    record = as_json(*words)
    assert (record["horizon"], record["seeds"], record["opt"]) == (1000, 128, pytest.approx(700))
    phased, quantum = record["results"]
    direct = qb.sweep(qb.load(awkward), qb.policy("q-primal-dual"), 1000, 128, chunk_size=64)
    assert (quantum["policy"], quantum["regret"]) == (
        "q-primal-dual",
        pytest.approx(direct.regret.mean()),
    )
    assert sum(quantum["pulls"].values()) == quantum["rounds"]
    assert phased["identified"] == phased["identified_correctly"] == 0
    shown = qbwk(*words, "--ledger").stdout
    assert all(
        words in shown
        for words in ("never left Phase I", "Use thompson or ucb", "lp solves", "simulated")
    )
    qbwk(
        "run",
        awkward,
        "--policy",
        "primal-dual",
        "--horizon",
        100,
        "--seeds",
        1,
        "--plot",
        "regret.png",
    )
    assert (tmp_path / "regret.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_run_on_a_log(data):
    words = (
        data / "swe-bench-models.csv",
        "--arm",
        "model",
        "--reward",
        "resolved",
        "--budget",
        "cost=0.2",
        "--budget",
        "api_calls=25",
    )
    record = as_json("run", *words, "--policy", "thompson", "--horizon", "1e4", "--seeds", 32)
    (result,) = record["results"]
    assert record["opt"] == pytest.approx(6329.325629, rel=1e-6)
    assert 0 < result["regret"] < 0.05 * record["opt"]
    assert sum(result["pulls"].values()) == pytest.approx(result["rounds"])
    assert min(result["pulls"], key=result["pulls"].get) == "sonnet-4"


def test_crossover(awkward, tmp_path):
    record = as_json(
        "crossover",
        awkward,
        "--policy",
        "q-primal-dual",
        "--horizon",
        1000,
        "--plot",
        "crossover.svg",
    )
    assert record["horizons"] == [100, 316, 1000]
    assert record["best_classical"][-1] == "thompson"
    assert record["crossings"][1]["verdict"] == "not up to T = 1,000"
    assert "not up to" in (tmp_path / "crossover.svg").read_text()


@pytest.mark.slow
def test_sensitivity(awkward, tmp_path):
    words = ("sensitivity", awkward, "--policy", "primal-dual", "--horizon", 300, "--seeds", 512)
    effects = [abs(row["regret"] * row["value"]) for row in as_json(*words)["parameters"]]
    assert len(effects) == 6 + 1 + 2
    assert effects == sorted(effects, reverse=True)
    assert f"mean reward of {NAMES[0]}" in qbwk(*words, "--plot", "tornado.svg").stdout
    assert NAMES[1] in (tmp_path / "tornado.svg").read_text()


@pytest.mark.slow
def test_tune(awkward):
    words = ("tune", awkward, "--policy", "primal-dual", "--horizon", 500, "--steps", 12)
    record = as_json(*words)
    assert record["change"] < -4 * record["change_se"]
    assert record["voids_guarantee"]
    assert "void the theorem's guarantee" in qbwk(*words).stdout


def test_sweep_and_report(awkward, tmp_path):
    (tmp_path / "grid.toml").write_text(
        f"instances = ['{awkward}']\npolicies = "
        f"[{{ name = 'primal-dual', width = [1, 0.5] }}]\nhorizons = [100, 1e3]\nseeds = 64"
    )
    qbwk("sweep", "grid.toml", "--out", "out")
    record = as_json(
        "report",
        "out",
        "--csv",
        "cells.csv",
        "--seeds-csv",
        "seeds.csv",
        "--differences-csv",
        "pairs.csv",
        "--plot",
        "report.png",
    )
    cells, difference = record["cells"], record["differences"][1]
    assert difference["difference"] == pytest.approx(cells[1]["regret"] - cells[3]["regret"])
    rows = list(
        csv.DictReader((tmp_path / "seeds.csv").read_text(encoding="utf-8-sig").splitlines())
    )
    assert len(rows) == 4 * 64
    assert rows[0]["instance"] == f"'{awkward}"
    assert "Paired differences" in qbwk("report", "out").stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run pricng", "Did you mean 'pricing'"),
        ("run pricing --policy qthompson", "Did you mean 'q-thompson'"),
        ("run pricing --horizon lots", "--horizon must be a whole number"),
        ("run pricing --seeds 0", "--seeds must be from 1"),
        ("run pricing --seed -1", "seed must be from 0"),
        ("run pricing --lp-eps 0", "above 0"),
        ("run pricing --set wdth=1", "Did you mean 'width'"),
        ("run pricing --set vectors=both", "unknown vector method"),
        ("run pricing --plot missing/a.png", "folder missing"),
        ("run pricing --plot a.doc", "must end in"),
        ("run pricing --backend statevector --horizon 1e9", "qubits"),
        ("run pricing --arm a", "are for logs"),
        ("analyze missing.csv", "no file missing.csv"),
        ("analyze missing.toml", "Cannot read missing.toml"),
        ("analyze log.csv --budget cost", "NAME=VALUE"),
        ("analyze log.csv --budget cost=1,000", "could be 1000 or 1"),
        ("crossover pricing --policy ucb", "takes quantum policies"),
        ("tune pricing --policy clairvoyant", "no setting to tune"),
        ("report .", "no results"),
    ],
)
def test_bad_input_gets_one_message(words, message):
    result = qbwk(*words.split(), status=2)
    assert message in result.stderr
    assert (result.stdout, len(messages(result.stderr))) == ("", 1)

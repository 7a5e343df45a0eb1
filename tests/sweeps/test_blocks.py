"""Blocks through grids, stores, workers, `crossover` and the command line."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from qbwk_jax.simulation.job import prepare
from qbwk_jax.sweeps.machine import Placement
from tests.support import messages

GRID = {
    "instances": ["close-rewards"],
    "policies": ["primal-dual"],
    "horizons": [10**12],
    "seeds": 16,
}


@pytest.mark.slow
def test_a_plot_of_a_long_horizon_draws_both_floors():
    figure = qb.plot(qb.compare(qb.load("close-rewards"), ["primal-dual"], 10**12, 16))
    lines = {line.get_label(): line.get_data() for line in figure.axes[0].lines}
    for side, floor in (("classical", 129.5), ("quantum", 2.23)):
        rounds, regrets = lines[f"{side} floor"]
        assert np.polyfit(np.log(rounds), regrets, 1)[0] == pytest.approx(floor, rel=0.01)


@pytest.mark.slow
def test_a_store_and_a_worker_keep_long_counts_whole(tmp_path):
    direct = qb.sweep(qb.load("close-rewards"), qb.policy("primal-dual"), 10**12, 16)
    for name, workers in (("here", None), ("worker", 1)):
        cell = qb.sweep_grid(GRID, tmp_path / name, workers=workers).squeeze()
        np.testing.assert_array_equal(cell["pulls"], direct.pulls)
        np.testing.assert_array_equal(cell["decisions"], direct.decisions)
    assert (direct.pulls.sum(axis=1) == 10**12).all()
    assert cell["classical_floor"] == pytest.approx(129.549, rel=1e-4)
    assert cell["quantum_floor"] == pytest.approx(2.23, rel=0.01)
    with pytest.raises(qb.InputError, match="another grid"):
        qb.sweep_grid(GRID | {"batch": 0.1}, tmp_path / "here")
    with pytest.raises(qb.InputError, match="above 0 and at most 1"):
        qb.sweep_grid(GRID | {"batch": 2}, tmp_path / "new")


def invoke(*words):
    return CliRunner().invoke(
        app, [*words, "close-rewards", "--policy", "primal-dual", "--seeds", "16"]
    )


@pytest.mark.slow
def test_the_command_says_when_it_runs_in_blocks(tmp_path):
    result = invoke("run", "--horizon", "1e12", "--json")
    record = json.loads(result.stdout)["results"][0]
    assert (record["batch"], record["rounds"]) == (0.05, 10**12)
    assert record["decisions"] < 10**4
    assert "run in blocks" in result.stderr
    for words, message in ((["--batch", "0"], "above 0"), (["--horizon", "2e12"], "from 1 to")):
        refused = invoke("run", *words)
        assert (refused.exit_code, len(messages(refused.stderr))) == (2, 1)
        assert message in refused.stderr


@pytest.mark.slow
def test_crossover_finds_where_the_papers_estimator_overtakes():
    problem = qb.Problem.bernoulli(0.5 - 2e-4 * np.arange(8), [[0.2] * 8], [0.8])
    found = qb.crossover(problem, 10**11, 16, policies=["q-primal-dual"], estimator="canonical")
    crossing = found.crossings[0]
    assert found.batch == 0.05
    assert 10**6 < crossing.low < crossing.high <= 10**11


@pytest.fixture
def on_a_tpu(monkeypatch):
    monkeypatch.setenv("QBWK_PROGRAM", "tpu")


@pytest.mark.slow
def test_long_blocks_leave_a_tpu_for_its_host(on_a_tpu):
    policy = qb.policy("primal-dual", batch=0.05)
    for horizon, wide, target in ((10**7, False, "tpu"), (10**7 + 1, True, "cpu")):
        placement = Placement.of(prepare(qb.load("close-rewards"), policy, horizon))
        assert (placement.job.in_64_bits, placement.x64, placement.target) == (wide, wide, target)
    runs = qb.sweep(qb.load("close-rewards"), policy, 10**12, 16)
    assert (runs.pulls.sum(axis=1) == 10**12).all()


@pytest.mark.slow
def test_a_tpus_blocks_in_32_bits_give_the_closed_form(on_a_tpu):
    """One arm whose mean cost is the budget has a regret of √(T / 2π)."""
    problem, horizon = qb.Problem.bernoulli([1.0], [[0.5]], [0.5]), 10**7
    runs = qb.sweep(problem, qb.policy("primal-dual", batch=0.05), horizon, 1024)
    assert runs.regret.dtype == np.float32
    np.testing.assert_array_equal(runs.pulls[:, 0], runs.rounds)
    assert abs(runs.regret.mean() - np.sqrt(horizon / (2 * np.pi))) < 4 * runs.regret.std() / 32

"""Fitting a mean and a processor's faults to counts."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from tests.support import rate_at_most

LENGTHS = np.array([1, 3, 5, 9, 17, 33, 65])


def counts(rng, mean, lengths=LENGTHS, noise=0.01, readout=(0.01, 0.03), turn=0.0, shots=1000):
    ideal = np.sin(lengths * np.arcsin(mean**0.5) + (lengths - 1) * turn) ** 2
    marked = 0.5 + (1 - noise) ** lengths * (ideal - 0.5)
    ones = rng.binomial(shots, marked * (1 - readout[1]) + (1 - marked) * readout[0])
    return pd.DataFrame({"queries": lengths, "shots": shots, "ones": ones})


@pytest.mark.parametrize(("lengths", "noise"), [(LENGTHS, 0.01), (2 ** np.arange(1, 13) - 1, 1e-4)])
@pytest.mark.slow
def test_the_interval_covers_and_is_as_narrow_as_the_long_shots_allow(lengths, noise):
    rng = np.random.default_rng(0)
    means = rng.uniform(0.02, 0.98, 24)
    fits = [qb.calibrate(counts(rng, mean, lengths, noise)) for mean in means]
    lower, upper, found = np.transpose([(fit.lower, fit.upper, fit.noise) for fit in fits])
    assert rate_at_most((means < lower) | (means > upper), 0.05)
    assert rate_at_most([not fit.fits for fit in fits], 0.01)
    assert np.median(upper - lower) < 0.2 / lengths[-1]
    assert 0.4 < np.sqrt(np.mean(((found - noise) / [fit.noise_se for fit in fits]) ** 2)) < 1.7


def test_a_misfit_or_a_drift_is_reported_and_widens_the_interval():
    rng = np.random.default_rng(1)
    sound, turned = (qb.calibrate(counts(rng, 0.3, turn=t, shots=50_000)) for t in (0, 0.02))
    assert turned.fits is False and turned.lower < 0.3 < turned.upper
    assert turned.upper - turned.lower > 10 * (sound.upper - sound.lower)
    assert qb.calibrate(pd.concat([counts(rng, 0.3), counts(rng, 0.305)])).fits is False


def test_one_long_length_leaves_every_fringe_open():
    fit = qb.calibrate({"queries": [21], "shots": [1000], "ones": [500]})
    assert fit.fits is None and fit.lower < 0.01 and fit.upper > 0.99


def test_public_counts_are_covered(data):
    for name, rows in pd.read_csv(data / "grover-counts.csv").groupby("run"):
        fit = qb.calibrate(data / "grover-counts.csv", run=name)
        assert fit.lower < rows["true_mean"].iloc[0] < fit.upper
        assert fit.fits == (name == "toy-b-simulated")
        assert fit.upper - fit.lower < 0.04 or name not in ("toy-a", "toy-b-simulated")


def test_the_command_reads_a_spreadsheets_export(tmp_path):
    table, file = counts(np.random.default_rng(2), 0.3), tmp_path / "counts.csv"
    rows = [f"{queries};1.000;{ones}" for queries, _, ones in table.values]
    file.write_text("\r\n".join(["Tuesday", "", "Queries;Shots;Ones", *rows, ""]), "utf-16")
    words = ["calibrate", str(file), "--json", "--plot", str(tmp_path / "fit.png")]
    shown = json.loads(CliRunner().invoke(app, [*words, "--decimal", ","]).stdout)
    fit = qb.calibrate(table)
    assert all(
        shown[key] == getattr(fit, key) for key in ("mean", "lower", "upper", "noise", "fits")
    )
    assert (tmp_path / "fit.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("a,4,100,5", "line 3, column 'queries': '4' is even"),
        ("a,3,100,101", "line 3, column 'ones': '101' is more than"),
        ("a,3,-100,5", "line 3, column 'shots': '-100' is not a whole"),
        ("a,3,100,0.5", "line 3, column 'ones': '0.5' is not a whole"),
        ("a,3,many,5", "line 3, column 'shots': 'many' is not a whole"),
        ("a,3,,5", "line 3, column 'shots' is empty"),
        ("a,99999999,100,5", "line 3, column 'queries'.* above the limit"),
        ("b,3,100,5", "holds 2 runs.*a, b.*--run"),
    ],
)
def test_bad_counts_name_their_row(tmp_path, row, words):
    (file := tmp_path / "counts.csv").write_text(f"run,queries,shots,ones\na,1,100,30\n{row}\n")
    with pytest.raises(qb.InputError, match=words):
        qb.calibrate(file)

"""A user's policy by name: in Python, on the command line, in grids and on workers."""

import json
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import qbwk_jax as qb
from experiments.examples import source
from tests.cli.test_commands import as_json, qbwk
from tests.support import Fixed

MINE = """
from pathlib import Path
import jax.numpy as jnp
import qbwk_jax as qb
from neighbour import OFFSET

Path(__file__).with_name("ran").touch()

class Always(qb.Policy):
    arm: int = 0
    def init(self, setting): return ()
    def select(self, state, key): return qb.Action(jnp.int32(self.arm + OFFSET)), state
    def update(self, state, action, feedback): return state

second = Always(1)
def built(arm=2): return Always(arm)
number = 3
"""
COINS = "[[arms]]\nreward = 0.25\n[[arms]]\nreward = 0.75\n[[arms]]\nreward = 0.5\n"
GRID = 'instances = ["coins.toml"]\nhorizons = [100]\nseeds = 16\npolicies = [{}]\n'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in (("mine.py", MINE), ("neighbour.py", "OFFSET = 0"), ("coins.toml", COINS)):
        (tmp_path / name).write_text(text)
    yield tmp_path
    for name in ("mine", "neighbour"):
        sys.modules.pop(name, None)


def test_classes_objects_functions_and_modules_on_the_command_line(folder):
    names = ["mine.py:Always", f"{folder / 'mine.py'}:second", "mine:built"]
    words = ["run", "coins.toml", "--horizon", 100, "--seeds", 16]
    record = as_json(*words, *(part for name in names for part in ("--policy", name)))
    assert [(r["policy"], r["regret"]) for r in record["results"]] == [
        *zip(names, [50, 0, 25], strict=True)
    ]
    assert as_json(*words, "--policy", names[0], "--set", "arm=2")["results"][0]["regret"] == 25


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("mine.py:Alway", "Did you mean 'Always'"),
        ("mine.py", "FILE.py:NAME"),
        ("mine.py:number", "must be a Policy"),
        ("missing.py:Always", "Cannot read missing.py"),
        ("missing:Always", "No module named 'missing'"),
        ("broken.py:Always", "line 2 of broken.py: ZeroDivisionError"),
    ],
)
def test_a_bad_name_says_what_is_wrong(folder, name, words):
    (folder / "broken.py").write_text("x = 1\nx / 0\n")
    assert words in " ".join(qbwk("run", "coins.toml", "--policy", name, status=2).stderr.split())


def test_a_file_reads_however_it_was_saved(folder):
    (folder / "saved.py").write_bytes(
        b"\xef\xbb\xbf" + f"# é\n{MINE}".replace("\n", "\r\n").encode()
    )
    assert qb.policy("saved.py:Always", arm=2).arm == 2


def test_options_reach_a_policy_an_estimator_and_a_solver(folder):
    for page in ("own-policy", "own-estimator", "own-solver"):
        (folder / f"{page}.py").write_text(source(page), "utf-8")
    assert qb.policy("own-policy.py:QuantumUCB", noise=0.01, constant=3).noise == 0.01
    with pytest.warns(qb.InputWarning, match="no argument max_run"):
        qb.policy("own-policy.py:QuantumUCB", max_run=100)
    own = {"estimator": "own-estimator.py:IterativeQAE", "lp": "own-solver.py:HybridGradient"}
    policy = qb.policy("q-ucb", **own, max_run=99, lp_eps=0.05)
    assert (policy.estimator.shots, policy.estimator.max_run, policy.solver.eps) == (64, 99, 0.05)


def test_a_store_never_runs_the_code_that_it_names(folder, monkeypatch):
    (folder / "grid.toml").write_text(GRID.format('{ name = "mine.py:Always", arm = [0, 2] }'))
    (folder / "elsewhere").mkdir()
    monkeypatch.chdir(folder / "elsewhere")
    qbwk("sweep", "../grid.toml", "--out", "out")
    (folder / "ran").unlink()
    (folder / "mine.py").write_text(MINE.replace("+ OFFSET", "+ 1 - self.arm"))
    assert [cell["regret"] for cell in as_json("report", "out")["cells"]] == [50, 25]
    qbwk("verify", "out")
    qbwk("analyze", "../grid.toml", status=2)
    results = qb.open_results("out")
    assert not (folder / "ran").exists()
    assert "has been edited" in qbwk("sweep", "../grid.toml", "--out", "out", status=2).stderr

    long = results.assign_coords(horizon=[10**12])
    for index, dataset in enumerate((results, results.isel(policy=0), long)):
        dataset.to_netcdf(f"{index}.nc", engine="scipy")
        with xr.open_dataset(f"{index}.nc", engine="scipy") as read:
            np.testing.assert_array_equal(read["regret"], dataset["regret"])
            assert read["horizon"].values.tolist() == dataset["horizon"].values.tolist()
            assert read.attrs["float_type"] == dataset.attrs["float"]


@pytest.mark.slow
def test_workers_are_sent_code_that_they_cannot_import(folder):
    (folder / "code").mkdir()
    for name in ("mine.py", "neighbour.py", "coins.toml"):
        (folder / name).rename(folder / "code" / name)
    (folder / "code/grid.toml").write_text(GRID.format('"mine.py:Always", "mine:built"'))
    line = [sys.executable, "-m", "qbwk_jax.cli.main", "sweep", "code/grid.toml", "--out", "out"]
    ran = subprocess.run([*line, "--workers", "1", "--json"], capture_output=True, check=False)
    assert ran.returncode == 0, ran.stderr
    assert [cell["regret"] for cell in json.loads(ran.stdout)["cells"]] == [50, 25]


SCRIPT = """
import equinox as eqx, qbwk_jax as qb
from qbwk_jax.simulation.job import prepare
from qbwk_jax.sweeps.shipping import packed

class Estimator(qb.TaperedQAE):
    share: float = 0.0

class Mine(qb.Policy):
    estimator: Estimator
    arm: int = 0
    kind: str = eqx.field(static=True, default="a")
    init = select = update = lambda *_: ()

job = prepare(qb.load("three-arms"), Mine(Estimator(noise=0.25, share=0.5), 2, "b"), 10)
open("job", "wb").write(packed(job))
"""


def test_a_class_from_a_script_or_a_notebook_keeps_its_fields_on_a_worker(folder):
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
    policy = jax.tree.map(lambda leaf: leaf, pickle.loads((folder / "job").read_bytes()).policy)
    assert jax.tree.leaves(policy) == [0.25, 0.5, 2] and policy.kind == "b"
    assert type(policy)(policy.estimator).arm == 0


def test_compare_takes_names_and_objects_alike():
    policies = [qb.policy("primal-dual"), Fixed(0), Fixed(1), "primal-dual"]
    found = qb.compare(qb.load("three-arms"), policies, 100, 16, curves=False)
    assert list(found.runs) == ["primal-dual 2", "Fixed", "Fixed 2", "primal-dual"]
    np.testing.assert_array_equal(
        found.runs["primal-dual 2"].pulls, found.runs["primal-dual"].pulls
    )
    with pytest.raises(qb.InputError, match="Call the class"):
        qb.compare(qb.load("three-arms"), [Fixed], 100)


@pytest.mark.slow
def test_crossover_takes_an_object_as_it_takes_its_name():
    policies = {"object": qb.PrimalDual(qb.TaperedQAE()), "name": "q-primal-dual"}
    problem = qb.Problem.bernoulli([0.5, 0.49])
    found = qb.crossover(problem, 100_000, 16, policies=policies, noise=[1e-4])
    own, named = (
        [(c.rival, c.noise, c.saving) for c in found.crossings if c.policy == label]
        for label in policies
    )
    assert own == named and ("primal-dual", 1e-4) in [row[:2] for row in own]


def test_an_option_that_a_policy_cannot_take_is_named(tmp_path):
    (file := tmp_path / "wan.py").write_text(source("own-policy"), "utf-8")
    with pytest.warns(qb.InputWarning, match="no argument estimator or solver"):
        qb.policy(f"{file}:QuantumUCB", estimator="shots", lp="mirror-descent")

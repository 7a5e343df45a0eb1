"""A processor's true faults, which only the environment knows."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from qbwk_jax.files.grids import read_grid
from qbwk_jax.learners.messages import Aim, AimedAction
from qbwk_jax.quantum.faults import Faults, FaultyOracle
from qbwk_jax.quantum.shots import Shots
from qbwk_jax.simulation.job import prepare
from tests.support import agrees, follows, keys

COINS = qb.Problem.bernoulli([0.3, 0.6], [[0.2, 0.5]], [0.9])
FAULTS = qb.QPU(0.03, (0.04, 0.1), [0.05, -0.02])


def chance(mean, length, turn):
    """Channel by channel."""
    ideal = np.sin(length * (np.arcsin(np.sqrt(mean)) + turn)) ** 2
    ideal = ideal if length % 2 else float(length % 4 == 0)
    marked = 0.97**length * ideal + (1 - 0.97**length) / 2
    return marked * 0.9 + (1 - marked) * 0.04


def test_shots_and_echoes_follow_the_true_faults_and_samples_stay_exact():
    shots = qb.Shots(noise="learn")
    world = qb.Environment(COINS, 20, circuits=qb.Circuits(shots, shots), qpu=FAULTS)

    @jax.jit
    @jax.vmap
    def last_feedback(key, arm, length):
        def step(state, index):
            action = AimedAction(arm, length, length, Aim(0, 1, 1))
            return world.step(state, action, jax.random.fold_in(key, index))

        shown = jax.lax.scan(step, world.reset(key), jnp.arange(8))[1]
        return jax.tree.map(lambda part: part[jnp.maximum(length - 1, 0)], shown)

    size = 40_000
    for arm, length in [(0, 1), (0, 7), (1, 5), (1, 2), (0, 4), (0, 0)]:
        shown = last_feedback(keys(size, length), jnp.full(size, arm), jnp.full(size, length))
        means, turn = np.array([[0.3, 0.2], [0.6, 0.5]][arm]), [0.05, -0.02][arm]
        if length:
            assert agrees(shown.estimate.value, chance(means, length, turn))
        else:
            assert agrees(shown.reward, 0.3) and agrees(shown.cost, 0.2)


def test_a_phase_register_is_planned_for_the_assumed_noise_and_read_under_the_true_one():
    circuits, size = qb.Circuits(qb.CanonicalQAE()), 20_000
    qpu = qb.QPU(0.05, over_rotation=0.1)
    world = qb.Environment(qb.Problem.bernoulli([0.3]), 15, circuits=circuits, qpu=qpu)

    def estimate(key):
        def step(state, _):
            return world.step(state, qb.Action(0, 15), key)

        return jax.lax.scan(step, world.reset(key), length=15)[1].estimate.value[-1, 0]

    values = np.asarray(jax.jit(jax.vmap(estimate))(keys(size)))
    counts = np.bincount(np.rint(np.arcsin(values**0.5) * 8 / np.pi).astype(int), minlength=5)
    turns = np.exp(2j * (np.arcsin(0.3**0.5) + 0.1) * np.arange(8))
    law = 0.95**15 * np.abs(np.fft.fft(turns) / 8) ** 2 + (1 - 0.95**15) / 8
    assert follows(counts, np.bincount([0, 1, 2, 3, 4, 3, 2, 1], law))


def test_the_score_of_a_shot_is_the_slope_of_its_true_law():
    faults = Faults(FAULTS.noise, FAULTS.readout, FAULTS.over_rotation[:1])
    seen, slope = faults.turned(jnp.full((1, 1), 0.3))
    score = Shots().score(jnp.arcsin(seen**0.5), jnp.asarray(7.0), 1.0, 1.0, faults) * slope
    change = np.log(chance(0.30001, 7, 0.05) / chance(0.29999, 7, 0.05)) / 2e-5
    assert score.item() == pytest.approx(change, rel=1e-3)


class Counting(qb.quantum.QuantumEstimator):
    def estimate(self, oracle, queries, failure, key):
        share = self.count_ones(oracle, 1, queries, key) / queries
        return qb.quantum.Estimate(share, 0 * share, 1 + 0 * share, queries)


class Peeking(qb.quantum.QuantumEstimator):
    def estimate(self, oracle, queries, failure, key):
        return qb.quantum.Estimate(oracle.mean, oracle.mean, oracle.mean, queries)


def test_a_users_estimator_meets_the_faults_through_count_ones():
    faults = prepare(COINS, qb.UCB(Counting()), 10, qpu=FAULTS).faults
    oracle = FaultyOracle([0.7, 0.3], [0.0, 1.0], faults)
    share = Counting().estimate(oracle, 10**6, 0.1, jax.random.key(0)).value
    assert abs(share - chance(0.3, 1, 0)) < 4.5 * 0.5e-3


@pytest.mark.parametrize(
    ("policy", "qpu", "words"),
    [
        (qb.policy("q-ucb"), FAULTS, "TaperedQAE cannot be simulated under readout errors"),
        (qb.UCB(Peeking()), qb.QPU(0.1), "Peeking cannot be simulated under noise.*count_ones"),
        (qb.policy("q-ucb", vectors="multivariate"), qb.QPU(0.1), "Multivariate cannot"),
        (qb.policy("q-shots", backend="statevector"), FAULTS, "over-rotation .* statevector"),
        (qb.policy("thompson"), qb.QPU(over_rotation=[0, 0, 0]), "3 over-rotations.* 2 arms"),
        (qb.policy("q-shots"), 0.01, "must be a qb.QPU"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(policy, qpu, words):
    with pytest.raises(qb.InputError, match=words):
        qb.sweep(COINS, policy, 10, 4, qpu=qpu)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: qb.QPU(noise=1.5), "noise must be"),
        (lambda: qb.QPU(noise="learn"), "one number"),
        (lambda: qb.QPU(readout=0.01), "two chances"),
        (lambda: qb.QPU(readout=(0.5, 2.5)), "below 0.5"),
        (lambda: qb.QPU(over_rotation=2), "radians"),
        (lambda: qb.policy("q-ucb", noise="learn"), "Only q-shots"),
        (lambda: qb.UCB(qb.Shots(bias=0.01)), "Only q-shots"),
        (lambda: qb.TaperedQAE(noise="learn"), "Only q-shots"),
        (lambda: qb.policy("q-shots", noise="lern"), "a rate or 'learn'"),
        (lambda: qb.policy("q-shots", bias=-1), "radians"),
    ],
)
def test_bad_faults_are_named(build, words):
    with pytest.raises(qb.InputError, match=words):
        build()


GRID = {"instances": ["three-arms"], "policies": ["primal-dual"], "horizons": [100], "seeds": 16}


def test_a_grid_has_an_instance_on_each_processor_and_a_store_tells_them_apart(tmp_path):
    grid = read_grid(GRID | {"qpu": [{"noise": 0.01}, qb.QPU(readout=(0, 0.02))]})
    assert list(grid.instances) == [
        "three-arms on QPU(noise=0.01)",
        "three-arms on QPU(readout=[0.0, 0.02])",
    ]
    with pytest.raises(qb.InputError, match=r"Did you mean 'noise'"):
        read_grid(GRID | {"qpu": {"nois": 0.01}})
    for qpu in ({"noise": 0.01}, qb.QPU(0.01)):
        qb.sweep_grid(GRID | {"qpu": qpu}, tmp_path)
    for other in (GRID, GRID | {"qpu": {"noise": 0.02}}):
        with pytest.raises(qb.InputError, match="its qpus differ"):
            qb.sweep_grid(other, tmp_path)


@pytest.mark.slow
def test_every_way_to_run_meets_the_same_processor(tmp_path):
    (file := tmp_path / "coins.toml").write_text(
        "".join(
            f"[[arms]]\nname = '{mean}'\nreward = {mean}\n" for mean in (0.37, 0.369, 0.36, 0.3)
        )
    )
    problem, qpu, horizon = qb.load(file), qb.QPU(0.02, (0.01, 0.03)), 10**6
    policy = qb.policy("q-shots", noise="learn", batch=0.05)
    runs = qb.sweep(problem, policy, horizon, 64, qpu=qpu, chunk_size=64)
    assert agrees(runs.info["noise"], 0.02) and agrees(runs.info["readout"], [0.01, 0.03], 5e-4)
    entry = {"name": "q-shots", "noise": "learn", "batch": 0.05}
    grid = {"instances": [file], "policies": [entry], "horizons": [horizon], "seeds": 64}
    stored = qb.sweep_grid(grid | {"qpu": qpu}, tmp_path / "store", chunk_size=64)
    assert np.array_equal(stored["regret"].values.ravel(), runs.regret)
    words = "--policy q-shots --horizon 1e6 --seeds 64 --batch 0.05 --json --noise learn"
    words += " --qpu noise=0.02 --qpu readout=0.01,0.03"
    (shown,) = json.loads(CliRunner().invoke(app, ["run", str(file), *words.split()]).stdout)[
        "results"
    ]
    assert [shown["regret"], shown["noise"]] == pytest.approx(
        [runs.regret.mean(), runs.info["noise"].mean()], rel=1e-5
    )
    crossed = qb.crossover(problem, horizon, 64, noise="learn", qpu=qpu, batch=0.05)
    assert np.array_equal(crossed.regrets["q-shots"][-1], runs.regret)


@pytest.mark.slow
def test_a_processor_with_the_assumed_noise_changes_nothing():
    policy, problem = (
        qb.policy("q-shots", noise=0.01),
        qb.Problem.bernoulli([0.37, 0.369, 0.36, 0.3]),
    )
    plain, placed, worse = (
        qb.sweep(problem, policy, 10**10, 64, qpu=qpu, chunk_size=64).regret
        for qpu in (None, qb.QPU(0.01), qb.QPU(0.01, over_rotation=[0, 0.002, 0, 0]))
    )
    assert np.array_equal(plain, placed) and np.median(worse) > 0.9e7

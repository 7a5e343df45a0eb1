"""Threshold tests: their law, their circuit, and the policy that takes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import special

import qbwk_jax as qb
from experiments.long.thresholds import close_coins
from experiments.stress import families
from qbwk_jax.quantum import Oracle
from qbwk_jax.quantum.faults import Faults, FaultyOracle
from tests.circuits.test_export import SOURCES, law_in_qiskit
from tests.support import agrees, follows, keys, standard_error

TESTS = qb.Thresholds()
EIGHT = close_coins(100)


def law(means, threshold, queries):
    one = jax.vmap(lambda mean: TESTS.pass_chance(Oracle.bernoulli(mean), threshold, queries))
    return np.asarray(jax.jit(one)(jnp.asarray(means)), float)


@pytest.mark.parametrize(("threshold", "queries"), [(0.5, 11), (0.05, 60), (1.0, 7), (0.9, 400)])
def test_the_law_is_a_polynomial_that_seldom_passes_above_the_threshold(
    threshold, queries, float64
):
    means = (1 - np.cos(np.linspace(0, np.pi, 4001))) / 2
    chances, angles = law(means, threshold, queries), np.arcsin(np.sqrt(means))
    fitted = chebyshev.chebval(2 * means - 1, chebyshev.chebfit(2 * means - 1, chances, queries))
    assert np.abs(fitted - chances).max() < 1e-8
    assert chances[means >= threshold].max() < 0.003 and 0.98 < chances.max() < 1
    half = 4 / queries
    middle = np.arcsin(np.sqrt(threshold)) - half
    offsets = np.stack([angles - middle, angles + middle, 0 * angles])
    lobes = special.eval_chebyt(queries, np.cos(offsets) / np.cos(half)) ** 2
    np.testing.assert_allclose(chances, (lobes[0] + lobes[1]) / lobes[2], atol=2e-3)


def test_no_test_is_shorter_than_the_floor_allows():
    low = np.sin(np.pi / 4 - 0.1) ** 2
    assert law([low], 0.5, 30)[0] > 0.5
    assert 15 <= int(qb.quantum.least_queries(low, 0.5, 0.003)) <= 30


@pytest.mark.slow
def test_the_statevector_has_that_law_under_faults_too():
    table = np.array([0.2, 0.5, 0.3]), np.array([0.0, 0.4, 0.9])
    faults = Faults(jnp.asarray(0.002), jnp.array([0.01, 0.03]), jnp.zeros(1))
    for threshold in (0.45, 0.5, 0.56, 0.7):
        ideal, applied = (
            float(tests.pass_chance(Oracle(*table), threshold, 45))
            for tests in (TESTS, qb.Thresholds(backend="statevector"))
        )
        assert applied == pytest.approx(ideal, abs=2e-4)
        kept = 0.998**45
        passing = kept * ideal + (1 - kept) / 2
        spoilt = float(TESTS.pass_chance(FaultyOracle(*table, faults), threshold, 45))
        assert spoilt == pytest.approx(
            0.97 * passing + 0.01 * (1 - passing), abs=0.01 * (1 - kept) + 1e-6
        )


def test_draws_follow_the_law():
    coin = Oracle.bernoulli(0.47)
    passed = jax.jit(jax.vmap(lambda key: TESTS.test(coin, 0.5, 80, key)))(keys(4096))
    chance = float(TESTS.pass_chance(coin, 0.5, 80))
    assert 0.2 < chance < 0.8 and follows(np.bincount(passed), [1 - chance, chance])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["coin", "table", "circuit"])
def test_qiskit_gives_the_law_of_an_exported_test(kind):
    source, arm = SOURCES[kind]()
    mean = qb.circuit(source, "shots", 1, of=arm).mean
    made = qb.circuit(source, "thresholds", 24, of=arm, threshold=1.5 * mean)
    assert made.queries == 24 and made.law[1] > 0.05
    np.testing.assert_allclose(law_in_qiskit(made.qasm)[0], made.law, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda coin: TESTS.pass_chance(coin, 0.01, 20), "at least 80 queries"),
        (lambda coin: TESTS.pass_chance(coin, 1.2, 20), "threshold must be"),
        (lambda coin: qb.Thresholds(max_run=10).pass_chance(coin, 0.5, 20), "max_run"),
        (lambda coin: qb.circuit(coin, "thresholds", 20), "threshold goes with"),
        (lambda coin: qb.circuit(coin, "shots", 21, threshold=0.5), "threshold goes with"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qb.InputError, match=message):
        call(Oracle.bernoulli(0.3))


def regrets(name, problem, horizon, seeds=256, **options):
    policy = qb.policy(name, batch=0.05, **options)
    return qb.sweep(problem, policy, horizon, seeds, chunk_size=64).regret


@pytest.mark.slow
def test_it_beats_shots_on_new_close_coins_and_stays_above_the_floor():
    tested, plain = (regrets(name, EIGHT, 10**12) for name in ("q-threshold", "q-shots"))
    assert np.median(tested) < 0.72 * np.median(plain)
    assert np.sort(tested)[-3] < 5 * np.median(tested)
    slopes = (tested - regrets("q-threshold", EIGHT, 10**8)) / np.log(1e4)
    assert float(qb.analyze(EIGHT).quantum_floor) < np.median(slopes) < 9


@pytest.mark.slow
def test_it_is_plain_shots_where_no_test_would_pay():
    binding = EIGHT.with_budget([0.1])
    for problem, horizon in ((EIGHT, 10**6), (binding, 10**10)):
        tested, plain = (regrets(name, problem, horizon) for name in ("q-threshold", "q-shots"))
        assert agrees(tested, plain.mean(), standard_error(plain))


@pytest.mark.slow
def test_it_gains_with_contexts():
    rewards = np.array([[0.5, 0.49, 0.48], [0.28, 0.29, 0.3]])
    problem = qb.Problem.bernoulli(rewards, context_chances=[0.6, 0.4])
    tested, plain = (regrets(name, problem, 10**12, 128) for name in ("q-threshold", "q-shots"))
    assert np.median(tested) < 0.85 * np.median(plain)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["law", "statevector"])
def test_a_runs_tests_have_that_law_and_its_score(backend):
    from qbwk_jax.learners.messages import Aim, AimedAction

    class Testing(qb.Policy):
        def circuits(self, setting):
            return qb.Circuits(qb.Thresholds(backend=backend))

        def init(self, setting):
            return jnp.zeros(())

        def select(self, state, key):
            """The first arm until its test has passed."""
            arm = (state > 0).astype(jnp.int32)
            return AimedAction(arm, 40 * (1 - arm), 0, Aim(0, 1, 1, jnp.pi / 4)), state

        def update(self, state, action, feedback):
            return state + feedback.estimate.value[0]

    problem, (below, chance, above) = (
        qb.Problem.bernoulli([0.44, 0.9]),
        law([0.439, 0.44, 0.441], 0.5, 40),
    )
    runs = qb.sweep(problem, Testing(), 80, 256)
    assert agrees(runs.pulls[:, 0], 80 - 40 * chance)
    if backend == "law":
        found = qb.regret_gradient(
            problem, Testing(), 80, keys(1)[0], 8192, parts=["probabilities"]
        )
        slope = -(80 - 40 * chance) - 0.46 * 40 * (above - below) / 0.002
        estimate, error = (part.outcomes.mean[0, 0] for part in (found.problem, found.problem_se))
        assert abs(estimate - slope) < 4 * error + 0.5 < 0.01 * slope  # The difference is off too.


@pytest.mark.slow
def test_an_arm_that_starts_over_finds_its_mean():
    """One of these seeds slips, is refuted, and has by then millions of pulls."""
    problem = families.case(3701, "coins near 0", 0).problem
    runs = qb.sweep(problem, qb.policy("q-threshold"), 10**10, 128, seed=3701, chunk_size=64)
    assert runs.regret.max() < 2000

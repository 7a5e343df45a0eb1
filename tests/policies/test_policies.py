"""Whole runs. Most share the shape of `three-arms`, so that each policy is compiled once."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax import export

import qbwk_jax as qb
from qbwk_jax.policies.names import POLICIES
from tests.support import LARGEST_PROGRAMS, agrees, standard_error

SEEDS = 128


def runs_of(name, problem="three-arms", horizon=20_000, seeds=SEEDS, **options):
    problem = qb.load(problem) if isinstance(problem, str) else problem
    return qb.sweep(problem, qb.policy(name, **options), horizon, seeds, chunk_size=64)


@pytest.mark.parametrize("name", POLICIES)
def test_every_policy_learns_and_keeps_its_accounts(name):
    runs = runs_of(name)
    assert 0 < runs.regret.mean() < 0.25 * 0.7 * 20_000  # Playing at random loses 0.33 of OPT.
    assert agrees(0.7 * 20_000 - runs.reward - runs.regret, 0)
    np.testing.assert_array_equal(runs.pulls.sum(axis=1), runs.rounds)
    assert ((runs.rounds == 20_000) | (runs.budget_left[:, 0] == -1)).all()
    ledger = runs.ledger
    np.testing.assert_array_equal(
        ledger.classical_queries + ledger.coherent_reward_queries + ledger.coherent_cost_queries,
        2 * runs.rounds,
    )
    assert (ledger.coherent_reward_queries > 0).all() == name.startswith("q-")
    if "primal-dual" in name:
        assert not ledger.coherent_cost_queries.any()
    elif "two-phase" not in name:
        np.testing.assert_array_equal(ledger.lp_solves, runs.rounds)


@pytest.mark.parametrize("name", POLICIES)
def test_the_order_of_equal_arms_changes_nothing(name):
    runs = runs_of(
        name, qb.Problem.bernoulli([1.0] * 3, [[0.0] * 3], [0.5]), horizon=60, seeds=1024
    )
    assert agrees(runs.pulls, 20)
    assert not runs.regret.any()


@pytest.mark.parametrize("name", ["primal-dual", "ucb", "thompson", "two-phase"])
def test_quantum_beats_its_twin_where_rewards_are_close(name):
    problem = qb.Problem.bernoulli([0.5, 0.47, 0.44], [[0.2] * 3], [0.8])
    horizon = 100_000 if name != "thompson" else 50_000
    saved = runs_of(name, problem, horizon).regret - runs_of(f"q-{name}", problem, horizon).regret
    assert saved.mean() > 3 * standard_error(saved)


def test_q_thompson_has_no_runaway_seeds_on_rare_rewards():
    runs = runs_of(
        "q-thompson", qb.Problem.bernoulli([0.05, 0.01, 0.0], [[0.0] * 3], [1]), seeds=256
    )
    assert runs.regret.max() < 100


@pytest.mark.parametrize(
    ("name", "share", "tolerance", "horizon"),
    [
        ("pricing", 0.9948, 0.005, 1000),
        ("pricing-ample", 0.9905, 0.005, 1000),
        ("pricing", 0.9993, 0.001, 10_000),
        ("pricing-ample", 0.9987, 0.001, 10_000),
    ],
)
def test_thompson_reaches_the_published_shares(name, share, tolerance, horizon):
    optimum = {"pricing": 10.10, "pricing-ample": 17.95}[name] * horizon
    assert 1 - runs_of("thompson", name, horizon, 512).regret.mean() / optimum == pytest.approx(
        share, abs=tolerance
    )


def test_phase_one_finds_the_true_sets():
    runs = runs_of("q-two-phase")
    assert runs.info["identified_correctly"].all()
    np.testing.assert_array_equal(runs.info["optimal_arms"][0], [True, True, False])
    np.testing.assert_array_equal(runs.pulls[:, 2], runs.info["phase_one_pulls"][:, 2])
    np.testing.assert_array_equal(runs.ledger.coherent_cost_queries, runs.info["phase_one_rounds"])
    np.testing.assert_allclose(
        runs.info["phase_one_regret"], runs.pulls[:, 2] * (0.3667 + 0.7 * 2 / 3 - 0.2), rtol=1e-3
    )
    assert not runs.info["second_lp_rounds"].any()


def test_a_degenerate_problem_runs_to_its_end_in_phase_one():
    runs = runs_of("q-two-phase", qb.Problem.bernoulli([0.6, 0.6, 0.2], [[0.1] * 3], [0.5]))
    assert not runs.info["identified"].any()
    assert (runs.rounds == 20_000).all()
    np.testing.assert_allclose(runs.regret, 0.4 * 20_000 / 3, rtol=1e-3)


@pytest.mark.slow
def test_the_second_residual_lp_agrees_with_the_first_and_falls_back():
    first, second = (
        runs_of("two-phase", horizon=50_000, theta=theta, epsilon=1.0) for theta in (0.0, 1.0)
    )
    assert not first.info["second_lp_rounds"].any()
    assert (
        second.info["second_lp_rounds"].mean()
        > 0.9 * (second.rounds - second.info["phase_one_rounds"]).mean()
    )
    assert agrees(first.regret - second.regret, 0)
    assert (
        second.ledger.lp_solves.sum() - second.rounds.sum()
        > first.ledger.lp_solves.sum() - first.rounds.sum()
    )


@pytest.mark.slow
def test_inexact_solvers_never_admit_a_wrong_arm():
    exact = runs_of("q-two-phase")
    for eps in (1e-3, 0.03, 0.3, 10.0):
        runs = runs_of(
            "q-two-phase", lp="mirror-descent", lp_eps=eps, seeds=SEEDS if eps == 1e-3 else 64
        )
        assert not runs.info["optimal_arms"][:, 2].any()
        assert runs.info["binding"].all()
        if eps == 1e-3:
            assert runs.info["identified_correctly"].all()
            assert runs.regret.mean() == pytest.approx(exact.regret.mean(), rel=0.15)


@pytest.mark.slow
def test_the_quantum_game_solver_runs_both_phases_and_counts_its_work():
    problem = qb.Problem.bernoulli([0.95, 0.05], [[0.05, 0.05]], [0.9])
    policy = qb.policy("q-two-phase", lp="quantum-game", lp_eps=0.2, failure=1e-3)
    runs = qb.simulate(problem, policy, 600, jax.random.key(0))
    assert runs.info["identified_correctly"].all()
    assert (runs.rounds == 600).all()
    assert (runs.ledger.qram_writes > 0).all()
    assert not runs.ledger.lp_unconverged.any()


def test_unconverged_solves_are_counted():
    runs = qb.sweep(
        qb.load("three-arms"), qb.Clairvoyant(solver=qb.lp.Simplex(max_iterations=1)), 100, 16
    )
    assert (runs.ledger.lp_unconverged > 50).all()


@pytest.mark.slow
def test_a_whole_run_on_the_statevector_agrees_with_the_law():
    problem = qb.Problem.table([[0.3, 0.7], [0.5, 0.5]], [[0.2, 1.0], [0.0, 0.4]])
    statevector, law = (
        runs_of("q-primal-dual", problem, 300, 256, backend=backend, failure=0.05)
        for backend in ("statevector", "law")
    )
    assert agrees(statevector.pulls, law.pulls.mean(axis=0), standard_error(law.pulls))
    assert statevector.pulls[:, 0].mean() > 200


def test_canonical_runs_are_paid_only_for_queries_that_they_make():
    policy = qb.policy("q-thompson", estimator="canonical")
    lengths = policy.init(qb.Setting(2, 1000)).belief.lengths
    length = lengths.near(np.array([100]))
    for _ in range(5):
        assert policy.estimator.plan(length[0], None).queries == length[0]
        length = lengths.after(length)


@pytest.mark.slow
def test_hopeless_hardware_falls_back_to_sampling():
    noisy = runs_of("q-primal-dual", noise=0.3)
    assert not noisy.ledger.coherent_reward_queries.any()
    assert agrees(noisy.regret - runs_of("primal-dual").regret, 0)
    assert runs_of("q-primal-dual", noise=1e-6).ledger.coherent_reward_queries.all()


LOWERED = [
    *((name, "three-arms", {}) for name, batch in LARGEST_PROGRAMS if not batch),
    ("q-thompson", "network-linear", {"estimator": "canonical", "noise": 1e-3}),
    ("q-primal-dual", "pricing", {"estimator": "canonical", "backend": "statevector"}),
    ("q-primal-dual", "pricing", {"backend": "statevector", "noise": 1e-3}),
    ("q-ucb", "pricing", {"vectors": "multivariate", "estimator": "hoeffding"}),
    *(("two-phase", "three-arms", {"lp": lp}) for lp in ("mirror-descent", "game")),
    *(("ucb", "three-arms", {"lp": lp}) for lp in ("quantum-game", "quantum-game-uniform")),
]


@pytest.mark.parametrize(("name", "instance", "options"), LOWERED)
@pytest.mark.slow
def test_lowers_for_accelerators(name, instance, options):
    problem, policy = qb.load(instance), qb.policy(name, **options)
    batch = jax.jit(jax.vmap(lambda key: qb.simulate(problem, policy, 100, key).regret))
    text = export.export(batch, platforms=("cuda", "tpu"))(
        jax.ShapeDtypeStruct((8, 2), np.uint32)
    ).mlir_module()
    assert "xf64" not in text
    assert "<f64" not in text
    assert "callback" not in text
    assert "LayoutConstraint" not in text
    assert all(
        "HIGHEST" in line
        for line in text.splitlines()
        if "dot_general" in line and " = " in line and not line.startswith("#loc")
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "tompson"}, "Did you mean 'thompson'"),
        ({"name": "ucb", "estimator": "taperd"}, "Did you mean 'tapered'"),
        ({"name": "ucb", "lp": "simplx"}, "Did you mean 'simplex'"),
        ({"name": "ucb", "widht": 1}, "Did you mean 'width'"),
        ({"name": "ucb", "width": "wide"}, "width must be"),
        ({"name": "q-ucb", "growth": 1}, "above 1"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(qb.InputError, match=message):
        qb.policy(**arguments)


@pytest.mark.filterwarnings("ignore:.*dwarfs its spread")
def test_rewards_far_below_their_largest_value_are_still_told_apart():
    problem = qb.Problem.table([[0.5, 0.5, 0]] * 2, [[0, 0.9, 1e6], [0, 0.1, 1e6]])
    assert not runs_of("clairvoyant", problem, 1000).regret.any()


@pytest.mark.slow
def test_a_tiny_price_beside_a_large_one_is_budgeted():
    arm, ok = np.repeat([0, 1, 2], 10), np.arange(30) % 10 < np.repeat([3, 6, 9], 10)
    usd, seconds = np.array([0, 2e-5, 30])[arm], np.array([1, 3, 9])[arm]
    problem = qb.Problem.log(arm, ok, [usd, seconds], [1e-5, 2.5])
    analysis = qb.analyze(problem)
    assert analysis.opt_per_round == pytest.approx(0.45, rel=1e-5)
    np.testing.assert_allclose(analysis.shares, [0.5, 0.5, 0], atol=1e-5)
    runs = runs_of("clairvoyant", problem, 1000)
    assert runs.regret.mean() < 2
    assert runs.rounds.min() > 995


def test_a_subclass_of_the_clairvoyant_is_kept():
    class Stubborn(qb.Clairvoyant):
        def select(self, state, key):
            return qb.Action(0), state

    assert (qb.sweep(qb.Problem.bernoulli([0.1, 0.9]), Stubborn(), 50, 4).pulls == [50, 0]).all()


@pytest.mark.parametrize("name", [name for name in POLICIES if name != "clairvoyant"])
def test_impossible_feedback_is_refused(name):
    policy, left = qb.policy(name), np.array([5.0])
    state = eqx.filter_jit(policy.init)(qb.Setting(2, 100, [0.5], binary=True))
    for arm, reward, cost, message in (
        (0, np.nan, [0], "reward must be between 0 and 1"),
        (0, 39.9, [0], "largest possible value"),
        (0, 1, [-1], "cost must be"),
        (0, 0.5, [1], "0 or 1"),
        (0, 1, [1, 1], "shapes"),
        (2, 1, [1], "arm must be"),
    ):
        with pytest.raises(qb.InputError, match=message):
            policy.update(state, qb.Action(arm), qb.Feedback(reward, np.array(cost), left))


def test_the_classical_two_phase_tests_often_unless_told_otherwise():
    often, doubling = runs_of("two-phase"), runs_of("two-phase", growth=2)
    epochs = np.log2(doubling.info["phase_one_pulls"][doubling.info["identified"], 0] / 20 + 1)
    np.testing.assert_array_equal(epochs, epochs.round())
    assert often.regret.mean() < 0.8 * doubling.regret.mean()

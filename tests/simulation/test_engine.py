import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbwk_jax as qb
from qbwk_jax.simulation.accounts import total_budget
from qbwk_jax.simulation.coherent import Oracles, Registers
from qbwk_jax.simulation.job import prepare
from qbwk_jax.simulation.showing import setting_of
from tests.support import Fixed, agrees, highs, keys, standard_error


class Spy(qb.Policy):
    """Alternates two arms in circuits of 7 queries, and records all that it is shown."""

    def circuits(self, setting):
        return qb.Circuits(qb.TaperedQAE(), qb.quantum.Coordinatewise(), jnp.asarray(0.1))

    def init(self, setting):
        return {
            "round": jnp.int32(0),
            "samples": jnp.zeros(()),
            "arrivals": jnp.zeros(30, jnp.int32),
        }

    def select(self, state, key):
        return qb.Action(state["round"] % 2, 7, 7), state

    def update(self, state, action, feedback):
        return {
            "round": state["round"] + 1,
            "samples": state["samples"] + feedback.reward + feedback.cost.sum(),
            "arrivals": state["arrivals"].at[state["round"]].set(feedback.estimate.queries.sum()),
        }

    def report(self, state):
        return state


def test_the_exact_regret_of_one_arm():
    runs = qb.sweep(qb.Problem.bernoulli([1.0], [[0.5]], [0.5]), Fixed(), 100, 200_000)
    assert agrees(runs.regret, 3.519256)
    assert agrees(100 - runs.reward, 3.519256)
    assert standard_error(runs.regret) < 0.02


def test_regret_is_unbiased_when_reward_and_cost_are_correlated():
    problem = qb.Problem.table([[0.4, 0.6]], [[0, 30.0]], [[[0, 1]]], [0.5])
    exact = sum(
        np.prod([(0.4, 0.6)[sale] for sale in path]) * 30 * min(sum(path), 3)
        for path in itertools.product((0, 1), repeat=6)
    )
    assert agrees(qb.sweep(problem, Fixed(), 6, 100_000).regret, 90 - exact)


def test_coherent_runs_give_nothing_until_they_are_paid_for():
    problem = qb.Problem.bernoulli([0.3, 0.8], [[0.25, 0.5]], [1.0])
    runs = qb.sweep(problem, Spy(), 30, 64)
    assert not runs.info["samples"].any()
    assert np.flatnonzero(runs.info["arrivals"][0]).tolist() == [12, 13, 26, 27]
    np.testing.assert_allclose(runs.reward, 15 * 1.1, rtol=1e-6)
    assert runs.budget_left.std() > 1
    np.testing.assert_allclose(
        qb.sweep(problem, Spy(), 30, 64, charge="mean").budget_left, 30 - 15 * 0.75
    )


def test_a_policy_is_told_no_probability(tmp_path):
    def table(chances, order):
        values = np.array([[0, 3.0, 1], [0, 2, 2]])[:, None, order]
        return qb.Problem.table([chances], values[0], values[1:], [0.5])

    def mixed(chance):
        (tmp_path / "mixed.toml").write_text(
            f"budget_per_round.fee = 0.01\n[[arms]]\nreward = {chance}\ncost.fee = {chance}\n"
            "[[arms]]\noutcomes = [{ probability = 1, reward = 0.1, cost.fee = 0.02 }]"
        )
        return qb.load(tmp_path / "mixed.toml")

    for pair in (
        (table([0, 0, 1], [0, 1, 2]), table([0.7, 0.2, 0.1], [1, 2, 0])),
        (mixed(0), mixed(0.5)),
        (
            qb.Problem.bernoulli([0, 1], [[0, 0]], [1]),
            qb.Problem.bernoulli([0.3] * 2, [[1, 1]], [1]),
        ),
    ):
        chex.assert_trees_all_equal(*(setting_of(problem, jnp.int32(9)) for problem in pair))


@pytest.mark.parametrize("name", ["network-linear", "network-exponential", "network-logit"])
def test_every_price_of_a_network_lists_the_same_sales(name):
    values, counts = setting_of(qb.load(name), jnp.int32(9)).support
    assert (counts == values.shape[1]).all()
    used = [set(map(tuple, np.asarray(values[1:, :, arm].T).tolist())) for arm in range(5)]
    assert all(one == used[0] for one in used)
    assert (np.diff(values[0], axis=0) >= 0).all()


def test_locked_regret_shows_a_burnt_budget_at_once():
    problem = qb.Problem.bernoulli([0.9, 0.4], [[0.8, 0.1]], [0.5])
    marks = np.array([0, 100, 400, 590, 800, 1000])
    runs = qb.sweep(problem, Fixed(0), 1000, 4096, checkpoints=marks)
    opt = 0.4 + 0.5 * 4 / 7
    assert (runs.regret_curve[:, 3] < 0).mean() > 0.9
    for seed, mark in itertools.product(range(8), range(4)):
        left, rounds = runs.budget_curve[seed, mark, 0], 1000 - marks[mark]
        best = highs([0.9, 0.4], [[1, 1], [0.8, 0.1]], [rounds, left])
        expected = runs.regret_curve[seed, mark] + rounds * opt - best
        assert runs.locked_regret_curve[seed, mark] == pytest.approx(expected, abs=1e-3)
    assert not runs.locked_regret_curve[:, :3].any()
    assert runs.locked_regret_curve[:, 3].mean() > 20
    np.testing.assert_allclose(runs.locked_regret_curve[:, 4:].T, [runs.regret] * 2, rtol=1e-5)


@pytest.mark.slow
def test_each_estimator_has_its_own_register():
    class Uneven(Spy):
        reward: qb.TaperedQAE

        def circuits(self, setting):
            cost = qb.quantum.Coordinatewise(qb.CanonicalQAE(backend="statevector"))
            return qb.Circuits(self.reward, cost)

        def init(self, setting):
            return jnp.zeros(())

        def select(self, state, key):
            return qb.Action(0, 0, 63), state

        def update(self, state, action, feedback):
            return feedback.estimate.value[1]

        def report(self, state):
            return {"estimate": state}

    mean = np.sin(5 * np.pi / 32) ** 2  # On the grid of 32 register values, and of no fewer.
    for reward in (qb.TaperedQAE(backend="statevector", max_run=3), qb.TaperedQAE()):
        job = prepare(qb.Problem.bernoulli([0.5], [[mean]], [1]), Uneven(reward), 63)
        assert job.registers.cost == 32
    runs = qb.sweep(job.problem, Uneven(qb.TaperedQAE(backend="statevector", max_run=3)), 63, 4)
    np.testing.assert_allclose(runs.info["estimate"], mean, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_an_uncertified_optimum_is_announced(tmp_path):
    with pytest.warns(qb.InputWarning, match="could not be certified.*between"):
        assert not qb.analyze(qb.load("three-arms"), qb.lp.Simplex(max_iterations=1)).certified
    problem = qb.Problem.bernoulli([0.5, 1.0], [[0.0, 1.0]], [1e-12])  # Below the tolerance.
    grid = {
        "instances": {"scarce": problem},
        "policies": {"fixed": Fixed()},
        "horizons": [9],
        "seeds": 2,
    }
    for call in (
        lambda: qb.sweep(problem, Fixed(), 9, 2),
        lambda: qb.compare(problem, grid["policies"], 9, 2, curves=False),
        lambda: qb.sweep_grid(grid, tmp_path),
    ):
        with pytest.warns(qb.InputWarning, match="could not be certified"):
            call()


@pytest.mark.parametrize(
    ("cost", "rate", "horizon", "legal"),
    [
        (0.1, 0.01, 100, 10),
        (1.0, 0.45, 1000, 450),
        (3.0, 1.0, 3000, 1000),
        (0.7, 0.07, 100_000, 10_000),
        (1.0, 1 / 3, 300, 100),
    ],
)
def test_a_budget_is_spent_to_the_last_unit_and_no_further(cost, rate, horizon, legal):
    run = qb.simulate(
        qb.Problem.table([[1.0]], [[2.0]], [[[cost]]], [rate]), Fixed(), horizon, jax.random.key(0)
    )
    assert (run.rounds, run.reward) == (legal + 1, 2 * legal)
    assert abs(run.regret) < 0.01


def test_accounts_stay_exact_past_two_to_the_24():
    problem = qb.Problem.table([[1.0]], [[0.7]], [[[1.0]]], [0.9])
    run = qb.simulate(problem, Fixed(), 20_000_000, jax.random.key(0))
    assert run.rounds == 18_000_001
    assert run.reward == pytest.approx(0.7 * 18e6, rel=1e-7)
    assert total_budget(problem.with_budget([0.45]), jnp.int32(10**8)) == 45_000_000


@pytest.mark.parametrize(
    "name", ["q-primal-dual", pytest.param("thompson", marks=pytest.mark.slow)]
)
def test_a_seed_depends_on_its_key_alone(name):
    problem, policy = qb.load("three-arms"), qb.policy(name)
    wide = qb.sweep(problem, policy, 5000, 130, seed=3, chunk_size=64)
    narrow = qb.sweep(
        problem, policy, 5000, 20, seed=3, chunk_size=7, checkpoints=[0, 17, 2500, 5000]
    )
    for field in ("regret", "reward", "pulls", "rounds"):
        np.testing.assert_array_equal(getattr(wide, field)[:20], getattr(narrow, field))
    np.testing.assert_array_equal(narrow.regret_curve[:, -1], narrow.regret)
    assert not narrow.regret_curve[:, 0].any()
    for index in range(5):
        alone = qb.simulate(problem, policy, 5000, jax.random.fold_in(jax.random.key(3), index))
        np.testing.assert_array_equal(alone.pulls, wide.pulls[index])


def test_the_curve_is_the_regret_so_far():
    problem = qb.Problem.bernoulli([0.9, 0.4], [[0.8, 0.1]], [0.5])
    runs = qb.sweep(problem, Fixed(0), 1000, 4096, checkpoints=[100, 400])
    assert agrees(runs.regret_curve, np.array([100, 400]) * (0.4 + 0.5 * 4 / 7 - 0.9))
    assert agrees(runs.budget_curve[:, :, 0], 500 - 0.8 * np.array([100, 400]))


def test_one_trace_serves_every_horizon_and_problem_of_a_shape():
    traces = []

    class Counting(Fixed):
        def init(self, setting):
            traces.append(1)
            return ()

    for name, horizon in (("pricing", 10), ("pricing-ample", 777)):
        qb.sweep(qb.load(name), Counting(), horizon, 16)
    assert len(traces) == 1


def test_vmap_over_problems_and_keys_with_strict_types():
    def regret(mean, key):
        return qb.simulate(qb.Problem.bernoulli([mean, 0.9]), Fixed(0), 100, key).regret

    with jax.numpy_dtype_promotion("strict"):
        table = jax.jit(jax.vmap(jax.vmap(regret, (None, 0)), (0, None)))(
            jnp.array([0.1, 0.5]), keys(3)
        )
    np.testing.assert_allclose(table, [[80] * 3, [40] * 3], rtol=1e-6)


@pytest.mark.parametrize("name", ["q-primal-dual", "q-two-phase", "q-ucb", "q-thompson"])
@pytest.mark.parametrize("instance", ["complementary", "network-linear", "plain"])
@pytest.mark.slow
def test_policies_trace_in_float64(float64, name, instance):
    problem = qb.Problem.bernoulli([0.1, 0.2]) if instance == "plain" else qb.load(instance)
    assert (
        jax.eval_shape(
            lambda key: qb.simulate(problem, qb.policy(name), 10, key), keys(1)[0]
        ).regret.dtype
        == np.float64
    )


def test_a_float64_sweep(float64):
    runs = qb.sweep(qb.load("three-arms"), qb.policy("clairvoyant"), 1000, 64)
    assert runs.regret.dtype == np.float64
    assert agrees(700 - runs.reward - runs.regret, 0)


def test_a_single_run_refuses_a_gradient():
    with pytest.raises(qb.InputError, match="expected_regret"):
        jax.grad(
            lambda mean: qb.simulate(qb.Problem.bernoulli([mean]), Fixed(), 5, keys(1)[0]).reward
        )(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 2.5}, "whole"),
        ({"horizon": 1e13}, "1,000,000,000,000"),
        ({"checkpoints": [5, 2]}, "rising"),
        ({"charge": "means"}, "'mean'"),
        ({"policy": "ucb"}, "qb.policy"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(qb.InputError, match=message):
        prepare(**{"problem": qb.load("pricing"), "policy": Fixed(), "horizon": 10, **options})


class Growing(Fixed):
    def update(self, state, action, feedback):
        return (feedback.reward,)


class Branching(Fixed):
    def update(self, state, action, feedback):
        return state if action.arm + jnp.int32(feedback.reward) > 0 else ()


class Impure(Fixed):
    def select(self, state, key):
        return qb.Action(jnp.int32(next(_COUNTER) % 2)), state


class Unplanned(Fixed):
    def select(self, state, key):
        return qb.Action(self.arm, reward_run=9), state


_COUNTER = itertools.count()


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Fixed(9), "impossible action"),
        (Fixed(0.5), "integer"),
        (Growing(), "update must return"),
        (Branching(), "traced"),
        (Impure(), "not pure"),
        (Unplanned(), "circuits"),
    ],
)
def test_the_conformance_check_names_the_fault(policy, message):
    with pytest.raises(qb.InputError, match=message):
        qb.check_policy(policy)


@pytest.mark.slow
def test_the_conformance_check_passes_a_built_in_policy_and_sweep_stops_a_broken_one():
    qb.check_policy(qb.policy("primal-dual"), [qb.Problem.bernoulli([0.2, 0.7])])
    with pytest.raises(qb.InputError, match="impossible action"):
        qb.sweep(qb.load("pricing"), Fixed(9), 10, 16)


@pytest.mark.parametrize("failure", [None, 1e-4])
@pytest.mark.slow
def test_measuring_rewards_and_costs_together_gives_the_same_draws(failure):
    problem, estimator = qb.load("two-resources"), qb.TaperedQAE()
    failure = None if failure is None else jnp.asarray(failure)
    circuits = qb.Circuits(estimator, qb.quantum.Coordinatewise(estimator), failure)
    means = problem.outcomes.means()

    def both(key, length):
        oracles = Oracles(
            circuits, problem.outcomes, jnp.ones(3), None, means, Registers(), False, key=key
        )
        run = jnp.array([3, 5]), jnp.int32(1), length
        return oracles._measure_together(*run)[0], oracles._measure_apart(*run)[0]

    lengths = np.random.default_rng(0).integers(1, 5000, (64, 2), dtype=np.int32)
    together, apart = jax.jit(jax.vmap(both))(jax.random.split(jax.random.key(0), 64), lengths)
    np.testing.assert_allclose(together, apart, atol=1e-6)
    assert np.unique(together.value).size > 150

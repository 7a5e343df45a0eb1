"""Arms that some contexts lack, what contexts share, and what the door lets through."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qbwk_jax as qb
from qbwk_jax.files.problem_text import problem_text
from qbwk_jax.problems.relaxation import pooled_means
from tests.contexts.test_contexts import CHANCES, COST, KEY, REWARD, ByTable, FirstArm, by_highs
from tests.files.test_shapes import load
from tests.support import Fixed, agrees

MASK = np.array([[False, True], [True, True], [True, False]])
LACKING = qb.Problem.bernoulli(REWARD, [COST], [0.3], context_chances=CHANCES, available=MASK)
SWAP = qb.Problem.bernoulli(
    [[0.9, 0.1], [0.1, 0.9]], [[[0.5, 0.5], [0.5, 0.5]]], [0.6], context_chances=[0.5, 0.5]
)


@pytest.mark.parametrize("solver", [None, qb.lp.MirrorDescent(1e-4)], ids=["simplex", "dense"])
def test_the_optimum_leaves_out_what_is_not_offered(solver):
    found, means = qb.analyze(LACKING, solver), np.stack([REWARD * MASK, COST]).swapaxes(1, 2)
    assert found.opt_per_round == pytest.approx(by_highs(means, CHANCES, np.array([0.3])), abs=2e-4)
    assert (np.asarray(found.shares)[~MASK] == 0).all() and np.isinf(found.gaps[~MASK]).all()


def test_a_pair_without_rows_is_not_offered(tmp_path):
    rows = pd.DataFrame({"place": list("aab"), "ad": list("xyx"), "won": [10, 30, 20], "n": 100})
    pulls = rows.loc[rows.index.repeat(100)].assign(turn=np.tile(np.arange(100), 3))
    pulls = pulls.assign(won=(pulls.turn < pulls.won).astype(int))
    options = {"arm": "ad", "reward": "won", "context": "place"}
    found = [load(rows, **options, trials="n"), load(pulls, **options)]
    text = problem_text(found[0][0])
    (tmp_path / "p.toml").write_text(text[: text.rindex("[[contexts.arms]]")])
    for problem, said in (*found, _toml(tmp_path)):
        assert "'y' does not appear in the context 'b', so it is not offered there" in said
        assert problem.available.tolist() == [[True, True], [True, False]]
        assert qb.analyze(problem).opt_per_round == pytest.approx((2 * 0.3 + 0.2) / 3)


def _toml(folder):
    with pytest.warns(qb.InputWarning) as said:
        return qb.load(folder / "p.toml"), str(said[0].message)


@pytest.mark.parametrize(
    ("mask", "words"),
    [(MASK[:2], "3 contexts"), (MASK[:, 1:], "2 arms"), (MASK * [1, 0], "offer each arm")],
)
def test_a_wrong_mask_is_named(mask, words):
    with pytest.raises(qb.InputError, match=words):
        qb.Problem.bernoulli(REWARD, context_chances=CHANCES, available=mask)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "batch"), [("thompson", None), ("thompson", 0.1), ("primal-dual", None)]
)
def test_no_rule_pulls_what_is_not_offered(name, batch):
    runs = qb.sweep(LACKING, qb.policy(name), 20_000, 16, batch=batch)
    assert not runs.context_pulls[:, ~MASK].any() and runs.regret.max() < 0.05 * 20_000


def test_an_arm_that_is_not_offered_is_an_error_unless_the_policy_is_blind():
    with pytest.raises(qb.InputError, match="must be offered"):
        qb.sweep(LACKING, ByTable(), 50, 16)
    runs = qb.sweep(LACKING, FirstArm(), 200, 256)
    assert not runs.context_pulls[:, 0].any() and agrees(runs.passes[:, 0], 100)
    assert agrees(runs.reward, 200 * (0.3 * 0.2 + 0.2 * 0.1))


@pytest.mark.slow
def test_the_faults_are_learnt_once_for_all_contexts():
    problem = qb.Problem.bernoulli([[0.37, 0.369]] * 2, context_chances=[0.9999, 0.0001])
    policy = qb.policy("q-shots", noise="learn", batch=0.1)
    runs = qb.sweep(problem, policy, 10**7, 16, qpu=qb.QPU(0.002))
    assert np.abs(runs.info["noise"] - 0.002).max() < 4 * runs.info["noise_se"].max() < 0.001


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*held-out", "ignore::qbwk_jax.TailWarning")
def test_seeing_the_context_costs_little_even_on_a_small_budget(data):
    wide = {"context": "source", "reward": "reward_{arm}", "budget": {"cost_{arm}": 1.0}}
    whole, policy = qb.load(data / "llm-routing.csv", **wide), qb.policy("thompson")
    for budget in (1.5e-5, 2e-4, 1e-3):
        seeing, blind = (
            qb.sweep(whole.with_budget([budget]), own, 1000, 256).reward.mean()
            for own in (policy, qb.for_contexts(policy, blind=True))
        )
        assert seeing > 0.95 * blind


def test_a_subclass_that_only_reports_sees_the_context():
    class Reporting(qb.Thompson):
        def report(self, state):
            return super().report(state) | {"one": jnp.ones(())}

    runs = qb.sweep(SWAP, Reporting(), 2000, 64)
    assert runs.regret.mean() < 15 and runs.info["one"].all()


def test_an_environment_keeps_a_built_in_policys_circuits_apart():
    world = qb.Environment(SWAP, 400, qb.policy("q-shots"))

    def one(truth, key):
        after, feedback = world.step(truth, qb.Action(truth.context, 1), key)
        return after, feedback.estimate.value[0]

    ones = jax.lax.scan(one, world.reset(KEY), jax.random.split(KEY, 400))[1]
    assert agrees(ones, 0.9)


@pytest.mark.slow
def test_primal_duals_blocks_count_their_lps_and_a_blind_two_phase_runs():
    runs = qb.sweep(SWAP, qb.policy("primal-dual"), 500, 16, batch=0.2)
    np.testing.assert_array_equal(runs.ledger.lp_solves, runs.decisions)
    runs = qb.sweep(SWAP, qb.for_contexts(qb.policy("two-phase"), blind=True), 500, 64)
    assert agrees(runs.regret, 0.4 * 500)


def test_a_policy_may_report_under_any_name(tmp_path):
    class Reporting(Fixed):
        def report(self, state):
            names = ("phase_one_pulls", "identified", "lp_solves")
            return dict.fromkeys(names, jnp.ones(2)) | {"regret": jnp.ones(())}

    problem, policies = qb.Problem.bernoulli([0.25, 0.75]), {"mine": Reporting()}
    compared = qb.compare(problem, policies, 10, 4, curves=False)
    assert compared.runs["mine"].info["lp_solves"].shape == (4, 2)
    assert compared.summary()[0]["regret"] == 5
    grid = {"instances": {"coins": problem}, "policies": policies, "horizons": [10], "seeds": 4}
    assert (qb.sweep_grid(grid, tmp_path)["regret"] == 5).all()


def test_a_saved_problem_keeps_its_mask_and_the_order_of_its_arms(tmp_path):
    (tmp_path / "p.toml").write_text(problem_text(LACKING))
    found = qb.load(tmp_path / "p.toml")
    assert found.arms == LACKING.arms and (found.available == MASK).all()


def test_a_log_with_contexts_may_have_a_traced_budget_and_traced_chances():
    def chances(budget, given):
        rows = [0, 1, 0], [1.0, 2, 3], [[1.0, 1, 1]], budget
        options = {"context": [0, 0, 1], "available": [[1, 1], [1, 0]], "context_chances": given}
        return qb.Problem.log(*rows, **options).context_chances

    assert jax.jit(chances)(0.5, jnp.array([0.25, 0.75])).tolist() == [0.25, 0.75]


def test_with_losses_an_absent_arm_earns_nothing_and_not_the_worst():
    options = {"context_chances": [0.5, 0.5], "available": [[1, 1], [0, 1]]}
    problem = qb.Problem.table(np.full((2, 2, 2), 0.5), [[[-1, 1], [-1, 0]]] * 2, **options)
    np.testing.assert_allclose(pooled_means(problem, as_shown=True), [[0.5, 0.25]])
    rows = pd.DataFrame({"at": list("xxy"), "arm": list("ABB"), "won": [8e5, -1e6, 1e5], "n": 1e5})
    problem, _ = load(rows, arm="arm", reward="won", trials="n", context="at")
    assert problem.labels.held_out[1] == pytest.approx(8 * 2 / 3, rel=1e-2)


def test_a_subclass_may_keep_a_state_of_its_own():
    class Counting(qb.PrimalDual):
        def init(self, setting):
            return (super().init(setting),)

        def select(self, state, key):
            return super().select(state[0], key)[0], state

        def update(self, state, action, feedback):
            return (super().update(state[0], action, feedback),)

    assert jax.eval_shape(lambda: qb.simulate(qb.load("pricing"), Counting(), 9, KEY)).info == {}

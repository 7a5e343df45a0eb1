"""Problems with contexts: their optimum, their files, and runs on them."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from typer.testing import CliRunner

import qbwk_jax as qb
from experiments.stress import checks
from experiments.stress import contexts as generated
from qbwk_jax._compiler import targeting
from qbwk_jax.cli.main import app
from qbwk_jax.files.problem_text import problem_text
from tests.support import standard_error

KEY = jax.random.key(0)
REWARD = np.array([[0.9, 0.3], [0.2, 0.6], [0.1, 0.2]])
COST = np.array([[0.5, 0.4], [0.3, 0.5], [0.6, 0.7]])
CHANCES = np.array([0.5, 0.3, 0.2])


def coins(reward=REWARD, budget=0.3):
    return qb.Problem.bernoulli(reward, [COST], [budget], context_chances=CHANCES)


def by_highs(means, chances, budget):
    rounds = np.tile(np.eye(chances.size), means.shape[1])
    rows = np.vstack([rounds, means[1:].reshape(budget.size, rounds.shape[1]) / budget[:, None]])
    return -optimize.linprog(-means[0].ravel(), rows, np.append(chances, np.ones(budget.size))).fun


@pytest.mark.parametrize("shape", [(1, 3, 5), (2, 3, 6), (7, 5, 120)], ids=str)
def test_the_lp_agrees_with_highs(shape):
    """A third of the problems are full of ties, and a third have costs over five decades."""
    random, solve = np.random.default_rng(0), jax.jit(qb.lp.Simplex().allocate)
    for index in range(12):
        means, chances = random.uniform(size=shape), random.dirichlet(np.ones(shape[2]))
        budget = random.uniform(0.02, 0.6, shape[0] - 1)
        if index % 3 == 1:
            means, chances = np.round(3 * means) / 3, np.full(shape[2], 1 / shape[2])
            budget[:] = 1 / 3
        if index % 3 == 2:
            means[1:], budget = 10 ** (-5 * means[1:]), 10 ** (-2 - 5 * budget)
        plan, best = solve(means, chances, budget), by_highs(means, chances, budget)
        assert plan.converged
        assert (plan.shares[:-1] * means[0]).sum() == pytest.approx(best, rel=1e-5)
        assert chances @ plan.context_prices + budget @ plan.prices == pytest.approx(best, rel=1e-5)


@pytest.mark.slow
def test_the_analysis_and_its_derivatives():
    """The first context takes 0.25 of the budget, and the rest serves a third of the second."""
    found = qb.analyze(coins())
    np.testing.assert_allclose(found.shares, [[1, 0], [0, 1 / 3], [0, 0]], atol=1e-6)
    assert (found.opt_per_round, found.prices[1]) == pytest.approx((0.51, 1.2))
    assert found.context_value == pytest.approx(0.51 - 0.53 * 0.3 / 0.46, abs=1e-6)
    slopes = jax.grad(lambda *x: qb.analyze(coins(*x)).opt_per_round, (0, 1))(REWARD, 0.3)
    np.testing.assert_allclose(slopes[0], CHANCES[:, None] * found.shares, atol=1e-6)
    assert slopes[1] == pytest.approx(1.2)


@pytest.mark.filterwarnings("ignore:.*held-out")
@pytest.mark.slow
def test_the_optima_of_the_public_tables(data):
    wide = {"context": "source", "reward": "reward_{arm}"}
    cheap = qb.load(data / "llm-routing.csv", **wide, budget={"cost_{arm}": 2.34e-4})
    rows = pd.read_csv(data / "mmlu-routing.csv").assign(calls_mixtral=0, calls_gpt4=1)
    subjects = qb.load(rows, context="subject", reward="correct_{arm}", budget={"calls_{arm}": 0.3})
    for problem, optima in (
        (cheap, (0.8494607, 0.8798806)),
        (cheap.with_budget([1.5e-5]), (0.4122972, 0.5221083)),
        (subjects, (0.7183094, 0.7512608)),
    ):
        found = qb.analyze(problem)
        assert (found.opt_without_contexts, found.opt_per_round) == pytest.approx(optima, abs=1e-5)


def pulls(rows=1200):
    random = np.random.default_rng(0)
    context, arm = np.arange(rows) // 2 % 3 // 2, np.arange(rows) % 2
    won = random.uniform(size=rows) < np.array([[0.9, 0.2], [0.3, 0.8]])[context, arm]
    names = {"kind": np.array(["007", "=b"])[context], "arm": np.array(["x", "y"])[arm]}
    return pd.DataFrame(names | {"won": won.astype(int), "n": 1})


def test_every_shape_of_table_gives_one_problem(tmp_path):
    long = pulls()
    wide = pd.DataFrame(
        {"kind": long.kind[::2].values, "x": long.won[::2].values, "y": long.won[1::2].values}
    )
    totals = long.groupby(["kind", "arm"], as_index=False).sum()
    long.to_csv(tmp_path / "long.csv", index=False)
    wide.to_parquet(tmp_path / "wide.parquet")
    totals.to_json(tmp_path / "totals.jsonl", orient="records", lines=True)
    problems = [
        qb.load(tmp_path / "long.csv", arm="arm", reward="won", context="kind"),
        qb.load(tmp_path / "wide.parquet", reward="{arm}", context="kind"),
        qb.load(tmp_path / "totals.jsonl", arm="arm", reward="won", trials="n", context="kind"),
    ]
    for problem in problems:
        assert problem.labels.held_out[0] == pytest.approx(0.87, abs=0.05)
    (tmp_path / "problem.toml").write_text(problem_text(problems[-1]))
    for problem in (*problems, qb.load(tmp_path / "problem.toml")):
        assert (problem.contexts, problem.arms) == (("007", "=b"), ("x", "y"))
        np.testing.assert_allclose(problem.context_chances, [2 / 3, 1 / 3], rtol=1e-6)
        np.testing.assert_allclose(problem.mean_reward.ravel(), totals.won / totals.n, rtol=1e-6)


def test_what_is_wrong_with_a_tables_contexts_is_named():
    long, columns = pulls(), {"arm": "arm", "reward": "won", "context": "kind"}
    for rows, words in (
        (
            long.assign(kind=long.kind.where(long.index != 4)),
            "row 5: the context, 'kind', is missing",
        ),
        (pulls(4100).assign(kind=range(4100)), "4,100 contexts"),
    ):
        with pytest.raises(qb.InputError, match=words):
            qb.load(rows, **columns)
    with pytest.warns(qb.InputWarning, match="on held-out rows"):
        noise = qb.load(long.assign(kind=long.index // 12, won=long.index**2 % 7 % 2), **columns)
    assert noise.labels.held_out[0] < noise.context_chances @ noise.mean_reward.max(axis=1) - 0.03


@pytest.mark.parametrize(
    ("problem", "policy", "words"),
    [
        ("routing", qb.policy("two-phase"), "do not take contexts"),
        ("routing", qb.policy("ucb", lp="mirror-descent"), "Leave out the solver"),
        ("pricing", qb.for_contexts(qb.policy("ucb")), "needs a problem with contexts"),
    ],
)
def test_refusals(problem, policy, words):
    with pytest.raises(qb.InputError, match=words):
        qb.simulate(qb.load(problem), policy, 10, KEY)


class ByTable(qb.ContextualPolicy):
    """Plays arm 0 in the first context and arm 1 in the second, and lets the third pass."""

    def init(self, setting):
        return ()

    def select(self, state, context, key):
        return qb.Action(context), state

    def update(self, state, context, action, feedback):
        return state

    def select_block(self, state, key, limit):
        return qb.Shares(limit.rounds, jnp.eye(3, 2)), state

    update_block = update


class FirstArm(qb.Policy):
    """It knows nothing of contexts."""

    def init(self, setting):
        return jnp.zeros(setting.arms)

    def select(self, state, key):
        return qb.Action(0), state

    def update(self, state, action, feedback):
        return state

    def select_block(self, state, key, limit):
        return qb.Block(jnp.array([1, 0]) * limit.rounds), state

    update_block = update


@pytest.mark.parametrize("batch", [None, pytest.param(0.3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("policy", "earned"), [(ByTable(), 0.63), (FirstArm(), 0.53)])
def test_fixed_plans_earn_their_closed_forms(policy, earned, batch):
    runs = qb.sweep(coins(budget=1.0), policy, 500, 1024, batch=batch)
    assert abs(runs.reward.mean() - 500 * earned) < 4 * standard_error(runs.reward)
    assert abs(runs.regret.mean() - 500 * (0.67 - earned)) < 4 * standard_error(runs.regret)
    arrivals = runs.context_pulls.sum(axis=2) + runs.passes
    assert (arrivals.sum(axis=1) == 500).all() and (runs.pulls == runs.context_pulls.sum(1)).all()
    np.testing.assert_allclose(arrivals.mean(axis=0), 500 * CHANCES, atol=1.5)
    np.testing.assert_allclose(arrivals.var(axis=0), 500 * CHANCES * (1 - CHANCES), rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "batch"), [("q-primal-dual", None), ("q-shots", 0.1)])
def test_built_in_policies_earn_what_no_blind_one_can(name, batch):
    horizon = 10**12 if batch else 30_000
    runs = qb.sweep(coins(), qb.policy(name, batch=batch), horizon, 16)
    assert runs.regret.max() < (2000 if batch else 0.08 * horizon)
    assert (runs.ledger.coherent_reward_queries > 0).all()
    assert (runs.passes[:, 2] > 0.6 * CHANCES[2] * horizon).all()


@pytest.mark.slow
def test_a_loop_a_trace_and_a_plot_show_the_engines_run():
    problem, policy = coins(), qb.for_contexts(qb.policy("thompson"))
    run = qb.simulate(problem, qb.policy("thompson"), 60, KEY, trace=True, checkpoints=[30, 60])
    world, contexts = qb.Environment(problem, 60, policy), []
    state, truth = policy.init(world.setting), world.reset(KEY)
    select, update = eqx.filter_jit(policy.select), eqx.filter_jit(policy.update)
    for index in range(int(run.rounds)):
        (choosing, drawing), context = world.keys(KEY, index), truth.context
        action, state = select(state, context, choosing)
        truth, feedback = world.step(truth, action, drawing)
        state, contexts = update(state, context, action, feedback), [*contexts, int(context)]
    assert run.trace.context[: len(contexts)].tolist() == contexts
    assert truth.pulls.tolist() == run.pulls.tolist() == run.trace.pulls.sum(axis=0).tolist()
    assert world.regret(truth) == pytest.approx(run.regret) == run.locked_regret_curve[1]
    assert run.to_xarray(problem).trace_reward_upper.dims == ("record", "context", "arm")
    assert "in context0" in qb.plot(run, problem=problem).axes[-1].get_ylabel()


@pytest.mark.slow
def test_the_gradient_of_a_fixed_plan():
    """Its regret is T · 0.2 · (the third context's best reward), and 0 in the others."""
    parts = ["probabilities", "contexts"]
    found = qb.regret_gradient(coins(budget=1.0), ByTable(), 100, KEY, 8192, parts=parts)
    slopes, errors = (part.outcomes.mean[0] for part in (found.problem, found.problem_se))
    assert (abs(slopes - np.array([0, 0, 0, 0, 0, 20])) < 4 * errors + 1e-3).all()
    slopes, errors = (part.context_weights for part in (found.problem, found.problem_se))
    assert (abs(slopes - np.array([-4, -4, 16])) < 4 * errors).all() and errors.max() < 2


@pytest.mark.slow
def test_a_store_keeps_the_contexts_beside_a_problem_without(tmp_path):
    problems = {"with": coins(budget=1.0), "without": qb.Problem.bernoulli([0.4, 0.6])}
    grid = {"instances": problems, "policies": {"first": FirstArm()}, "horizons": [500], "seeds": 8}
    qb.sweep_grid(grid, tmp_path).close()
    results = qb.sweep_grid(grid | {"seeds": 16}, tmp_path)
    own = results.sel(instance="with")
    assert own.context_name.values.tolist() == ["context0", "context1", "context2"]
    np.testing.assert_array_equal(own.context_pulls.sum("context"), own.pulls)
    assert results.passes.sel(instance="without").isnull().all()


@pytest.mark.slow
def test_the_check_and_the_command():
    qb.check_policy(ByTable(), [coins()], horizon=20)
    record = json.loads(CliRunner().invoke(app, ["analyze", "routing", "--json"]).stdout)
    assert record["shares"]["proofs"]["large"] == pytest.approx(1)
    assert "chat" in CliRunner().invoke(app, ["analyze", "routing"]).stdout


@pytest.mark.slow
def test_every_program_keeps_many_contexts_apart():
    """The CPU's program writes a context's belief in place, and the GPU's selects it."""
    reward = np.random.default_rng(0).uniform(size=(90, 3))
    problem = qb.Problem.bernoulli(reward, context_chances=np.full(90, 1 / 90))
    pulls = {}
    for program in ("plain", "cpu", "gpu"):
        with targeting(program):
            runs = qb.sweep(problem, qb.policy("q-ucb"), 20_000, 16)
        assert (runs.ledger.coherent_reward_queries > 0).all()
        pulls[program] = runs.context_pulls.mean(axis=0)
        assert (pulls[program].argmax(axis=1) == reward.argmax(axis=1)).mean() > 0.85
    for program in ("cpu", "gpu"):
        np.testing.assert_allclose(pulls[program], pulls["plain"], atol=5)


@pytest.mark.slow
def test_blocks_agree_with_rounds_and_no_seed_runs_away():
    case = generated.case(2026, "coins with contexts", 1)
    found = checks.trial(case, "thompson", checks.Sizes(30_000, 32, 32, 32))
    assert found.blocks_agree and not found.broken and not found.runaways

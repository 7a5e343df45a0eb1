"""A user's estimator, solver or learner is what runs, and each check names what is wrong."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbwk_jax as qb
from experiments.examples import example
from qbwk_jax.learners import Bounds, Draw
from qbwk_jax.quantum import Estimate, QuantumEstimator
from tests.support import Fixed, highs, standard_error

IterativeQAE = example("own-estimator").IterativeQAE
HybridGradient = example("own-solver").HybridGradient
UCB1, Gaussian = example("own-learner").UCB1, example("own-learner").Gaussian
COINS, KEY = qb.load("three-arms"), jax.random.key(0)
slow = pytest.mark.slow


class Reached(Exception):
    pass


def reached(*_, **__):
    raise Reached


def traces(policy, problem=COINS, **options):
    return eqx.filter_eval_shape(qb.simulate, problem, policy, 100, KEY, **options)


@pytest.mark.parametrize("rule", [qb.UCB, qb.Thompson, qb.PrimalDual, qb.TwoPhase])
@pytest.mark.parametrize("base", [qb.TaperedQAE, qb.Shots])
def test_an_overridden_estimate_is_called(rule, base):
    with pytest.raises(Reached):
        traces(rule(type("Own", (base,), {"estimate": reached, "__module__": __name__})()))


@pytest.mark.parametrize("rule", [qb.UCB, qb.TwoPhase])
@pytest.mark.parametrize("method", ["solve", "find", "search"])
def test_an_overridden_solver_is_called(rule, method):
    solver = type("Own", (qb.lp.Simplex,), {method: reached, "__module__": __name__})()
    with pytest.raises(Reached):
        traces(rule(solver=solver))
    with pytest.raises(Reached):
        qb.analyze(COINS, solver)


def test_what_a_run_cannot_call_is_refused():
    class Interval(qb.Bernstein):
        estimate = reached

    class Vector(qb.quantum.Coordinatewise):
        estimate = reached

    class Empty(QuantumEstimator):
        pass

    for build, words in (
        (lambda: qb.UCB(Interval()), "Override `radii`"),
        (
            lambda: qb.Environment(COINS, 9, circuits=qb.Circuits(qb.TaperedQAE(), Vector())),
            "never",
        ),
        (lambda: qb.Environment(COINS, 9, circuits=qb.Circuits(qb.Bernstein())), "quantum"),
        (lambda: traces(qb.UCB(IterativeQAE(), vectors="multivariate")), "take the place"),
        (lambda: qb.Thompson(learner=Gaussian(), width=0.5), "would ignore width"),
        (lambda: qb.Thompson(learner=UCB1()), "needs a qb.learners.PosteriorLearner"),
        (lambda: IterativeQAE(shot=3), "Did you mean 'shots'"),
        (Empty, "must define estimate"),
    ):
        with pytest.raises(qb.InputError, match=words):
            build()


@slow
def test_a_subclass_that_defers_to_its_base_gives_the_same_runs():
    class Estimator(qb.TaperedQAE):
        def estimate(self, *arguments):
            return super().estimate(*arguments)

    class Solver(qb.lp.Simplex):
        def solve(self, reward, cost, budget):
            return super().solve(reward, cost, budget)

    problem = qb.Problem.bernoulli([0.5, 0.49999])
    own, usual = (
        qb.sweep(problem, qb.UCB(*parts), 10**11, 16)
        for parts in ((Estimator(), Solver()), (qb.TaperedQAE(), qb.lp.Simplex()))
    )
    assert own.ledger.coherent_reward_queries.min() > 2**32  # Lengths pass in 64 bits.
    assert np.median(own.regret) == pytest.approx(np.median(usual.regret), rel=0.2)


@pytest.mark.parametrize(
    "policy",
    [
        qb.PrimalDual(IterativeQAE(), batch=0.1),
        qb.TwoPhase(IterativeQAE(), HybridGradient()),
        qb.Clairvoyant(solver=HybridGradient()),
        qb.PrimalDual(learner=UCB1()),
        qb.TwoPhase(learner=UCB1(), batch=0.1),
    ],
    ids=lambda policy: type(policy).__name__,
)
def test_the_examples_fit_every_rule(policy):
    assert traces(policy).pulls.shape == (3,)


@slow
def test_thompson_learns_from_an_estimators_intervals():
    problem = qb.Problem.bernoulli([0.49999, 0.5])
    runs = qb.sweep(problem, qb.Thompson(IterativeQAE()), 10**12, 16)
    assert (runs.ledger.coherent_reward_queries > 0.9e12).all()
    # No classical policy tells these arms apart in fewer than about 1 / gap² = 1e10 pulls.
    assert np.median(runs.pulls[:, 0]) < 1e9


@slow
def test_own_parts_go_into_a_store_and_an_edit_shows(tmp_path):
    def grid(spread):
        policies = {"own": qb.Thompson(solver=HybridGradient(), learner=Gaussian(spread))}
        return {"instances": {"coins": COINS}, "policies": policies, "horizons": [300], "seeds": 16}

    results = qb.sweep_grid(grid(0.5), tmp_path)
    assert results["lp_unconverged"].sum() == 0
    assert results["regret"].mean() < 0.1 * 0.7 * 300
    with pytest.raises(qb.InputError, match="another grid"):
        qb.sweep_grid(grid(0.6), tmp_path)


@slow
def test_a_learners_setting_has_its_slope():
    def policy(spread):
        return qb.Thompson(learner=Gaussian(jnp.asarray(spread)))

    problem = qb.Problem.bernoulli([0.7, 0.4])
    found = qb.regret_gradient(problem, policy(1.0), 200, KEY, 2048, parts=["settings"])
    low, high = (qb.sweep(problem, policy(s), 200, 2048).regret for s in (0.9, 1.1))
    slopes = (high - low) / 0.2
    own, error = found.policy.own_learner.spread, found.policy_se.own_learner.spread
    assert own > 4 * error
    assert abs(own - slopes.mean()) < 4 * np.hypot(error, standard_error(slopes))
    assert f"policy.own_learner.spread={own:.6g}" in repr(found)


def test_a_gradient_through_an_unknown_estimator_goes_by_smoothing():
    policy = qb.PrimalDual(IterativeQAE())
    found = eqx.filter_eval_shape(qb.regret_gradient, COINS, policy, 100, KEY, 4)
    assert found.methods == {"probabilities": "smoothing"}


def test_a_solvers_point_is_certified_and_differentiated():
    reward, cost, budget = [0.9, 0.5, 0.2], [[1, 1, 1], [0.8, 0.2, 0.7]], jnp.array([1, 0.5])

    def value(budget):
        solution = HybridGradient(eps=1e-4).solve(reward, cost, budget)
        return solution.value, solution

    slopes, solution = jax.grad(value, has_aux=True)(budget)
    assert solution.converged and solution.lower <= highs(reward, cost, budget) <= solution.upper
    np.testing.assert_allclose(slopes, [11 / 30, 2 / 3], atol=0.01)


class Sampling(QuantumEstimator):
    """Hoeffding's interval from shots of one query, with a fault to choose."""

    fault: str = ""

    def radius(self, queries, failure):
        return (1e-3 if self.fault == "radius" else 1) * jnp.sqrt(jnp.log(2 / failure) / queries)

    def estimate(self, oracle, queries, failure, key):
        if self.fault == "branch" and queries > 1:
            raise NotImplementedError
        share = self.count_ones(oracle, 1, queries, key) / queries
        reach = jnp.sqrt(jnp.log(2 / failure) / (2 * queries)) * (
            0.3 if self.fault == "narrow" else 1
        )
        if self.fault == "peek":
            share, reach = oracle.mean, 0.01 / queries
        ends = jnp.maximum(share - reach, 0), jnp.minimum(share + reach, 1)
        return Estimate(share, *ends, queries + (self.fault == "greedy"))


class Careless(HybridGradient):
    fault: str = ""

    def find(self, reward, cost, budget, start, key):
        x, prices = super().find(reward, cost, budget, start, key)
        return {
            "shape": lambda: x,
            "prices": lambda: (x, 0 * prices),
            "value": lambda: (x / 2, prices),
            "nan": lambda: (x * reward.max() / reward.max(), prices),
        }[self.fault]()


class Hasty(UCB1):
    def bounds(self, belief):
        means = belief[1] / jnp.maximum(belief[0], 1)[None]
        return Bounds.between(means - 1e-3, means + 1e-3)


class Transposed(Gaussian):
    def draw(self, belief, key):
        return Draw(jax.random.normal(key, belief[1].shape), jnp.transpose)


class Forgetful(Gaussian):
    def update(self, belief, action, feedback):
        return belief


class Unsure(Fixed):
    def circuits(self, setting):
        return qb.TaperedQAE()


@pytest.mark.parametrize(
    ("check", "wrong", "words"),
    [
        (qb.check_estimator, Sampling(fault="branch"), "Use jnp.where"),
        (qb.check_estimator, Sampling(fault="narrow"), "misses a mean of .* Widen it"),
        (qb.check_estimator, Sampling(fault="greedy"), "more queries than it was given"),
        (qb.check_estimator, Sampling(fault="peek"), "never its `mean`"),
        (qb.check_estimator, Sampling(fault="radius"), "define radius"),
        (qb.check_solver, Careless(fault="shape"), r"must return \(x, prices\)"),
        (qb.check_solver, Careless(fault="prices"), "must be the dual solution"),
        (qb.check_solver, Careless(fault="value"), "say by how much in tolerance"),
        (qb.check_solver, Careless(fault="nan"), "no reward at all.* Guard its divisions"),
        (qb.check_learner, Transposed(), r"shape \(1 \+ resources, arms\)"),
        pytest.param(qb.check_learner, Hasty(), "rules out a mean .* Widen it", marks=slow),
        pytest.param(qb.check_learner, Forgetful(), "must return the new belief", marks=slow),
        (qb.check_policy, Unsure(), "must be a qb.Circuits"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
@pytest.mark.slow
def test_each_check_rejects_a_wrong_example(check, wrong, words):
    with pytest.raises(qb.InputError, match=words):
        check(wrong)


@pytest.mark.slow
def test_the_checks_pass_what_is_sound():
    for estimator in (Sampling(), qb.TaperedQAE(), qb.Bernstein()):
        assert qb.check_estimator(estimator) is None
    assert qb.check_solver(qb.lp.Simplex()) is None


class Asking(qb.Policy):
    """From its third round on it asks for the costs too, and it keeps the reward's upper bound."""

    def circuits(self, setting):
        return qb.Circuits(qb.TaperedQAE())

    def init(self, setting):
        return jnp.int32(0), jnp.ones(())

    def select(self, state, key):
        return qb.Action(0, 8, 8 * (state[0] > 1)), state

    def update(self, state, action, feedback):
        return state[0] + 1, feedback.estimate.upper[0]


def test_the_check_names_the_round_of_an_impossible_action_and_a_missing_failure_rate():
    with (
        pytest.warns(qb.InputWarning, match="no `failure`"),
        pytest.raises(qb.InputError, match=r"round 3: .*no `cost` estimator"),
    ):
        qb.check_policy(Asking(), [qb.load("three-arms")], horizon=10)

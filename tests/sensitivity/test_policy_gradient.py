import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import expit

import qbwk_jax as qb
from experiments.examples import example
from experiments.gradients.judging import fresh_regrets
from qbwk_jax.sensitivity.policy_gradient import acts_through_choices
from qbwk_jax.simulation.job import prepare
from tests.support import standard_error

KEY = jax.random.key(0)
MEANS = np.array([[0.8, 0.4], [0.7, 0.2]])
PROBLEM = qb.Problem.bernoulli(MEANS[0], MEANS[1:], [0.4])


class Leaky(qb.Policy):
    """Its lean to arm 1 is a fading sum of rewards, so its parameters act through the state."""

    weights: jax.Array

    def init(self, setting):
        return self.weights[0]

    def select(self, lean, key):
        return qb.Action(jax.random.bernoulli(key, jax.nn.sigmoid(lean)).astype(int)), lean

    def log_probability(self, lean, action):
        return jax.nn.log_sigmoid((2 * action.arm - 1) * lean)

    def update(self, lean, action, feedback):
        return self.weights[1] * lean + self.weights[2] * (2 * action.arm - 1) * feedback.reward


def enumerated_reward(weights, lean, rounds=5, left=2):
    return sum(
        (expit(lean) if arm else expit(-lean))
        * abs(1 - r - MEANS[0, arm])
        * abs(1 - c - MEANS[1, arm])
        * (r + enumerated_reward(weights, moved, rounds - 1, left - c))
        for arm, r, c in np.ndindex(2, 2, 2)
        if rounds and c <= left
        for moved in [weights[1] * lean + weights[2] * (2 * arm - 1) * r]
    )


def test_against_every_path():
    weights = np.array([-0.7, 0.8, 1.5])
    ends = [[weights + sign * move for move in 1e-5 * np.eye(3)] for sign in (-1, 1)]
    expected = np.subtract(*([enumerated_reward(x, x[0]) for x in end] for end in ends)) / 2e-5
    policy = Leaky(jnp.asarray(weights))
    found = qb.regret_gradient(PROBLEM, policy, 5, KEY, 400_000, parts=["settings"])
    assert found.methods == {"settings": "policy-gradient"}
    assert (abs(found.policy.weights - expected) < 4.5 * found.policy_se.weights).all()
    assert (found.policy_se.weights < 0.1 * abs(expected).max()).all()


@pytest.mark.slow
def test_checkpoints_keep_the_gradient_and_bound_its_memory():
    """With weights (w, 1, 0), arm 1 has the chance σ(w) in every round."""
    problem, policy = qb.Problem.bernoulli([0.7, 0.2]), Leaky(jnp.array([0.5, 1.0, 0.0]))

    def compiled(horizon):
        def regret(policy):
            return qb.expected_regret(problem, policy, horizon, KEY, 2048)

        return jax.jit(jax.grad(regret)).lower(policy).compile()

    short, long = compiled(1001), compiled(10**6)
    # A stage's choices are credited with its own regret and that of about 16 stages to come.
    exact = 1001 * 0.5 * expit(0.5) * expit(-0.5)
    assert short(policy).weights[0] == pytest.approx(exact, rel=4 * (2 / 2048) ** 0.5)
    sizes = [program.memory_analysis().temp_size_in_bytes for program in (short, long)]
    assert sizes[1] < 8 * sizes[0]


class Unnormalised(Leaky):
    def log_probability(self, lean, action):
        return lean * action.arm


class Greedy(Leaky):
    def select(self, lean, key):
        return qb.Action((lean > 0).astype(int)), lean


class Shooting(Leaky):
    estimator: qb.Shots

    def circuits(self, setting):
        return qb.Circuits(self.estimator)


@pytest.mark.slow
def test_the_check_finds_a_log_probability_that_is_wrong():
    weights = jnp.array([0.3, 0.9, 1.0])
    qb.check_policy(Leaky(weights), [PROBLEM])
    with pytest.raises(qb.InputError, match="does not average 0"):
        qb.check_policy(Unnormalised(weights), [PROBLEM])


def test_what_has_no_policy_gradient():
    weights = jnp.array([0.3, 0.9, 1.0])
    with pytest.raises(qb.InputError, match="class that defines select"):
        qb.tune(PROBLEM, Greedy(weights), 10, KEY, method="policy-gradient")
    job = prepare(PROBLEM, Shooting(weights, qb.Shots(noise=0.01)), 10)
    through = {
        path[-1].name: acts_through_choices(job, index)
        for index, (path, _) in enumerate(jax.tree.leaves_with_path(job))
        if path[0].name == "policy"
    }
    assert through == {"weights": True, "noise": False}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"optimiser": optax.adam}, "one of Optax"),
        ({"optimiser": optax.sgd(0.1), "learning_rate": 0.1}, "not both"),
        ({"settings": ["weight"]}, "weights"),
        ({"method": "score"}, "policy-gradient"),
    ],
)
def test_bad_requests_to_tune(options, words):
    with pytest.raises(qb.InputError, match=words):
        qb.tune(PROBLEM, Leaky(jnp.ones(3)), 10, KEY, **options)


@pytest.mark.slow
def test_the_manuals_network_learns_to_beat_thompson():
    manual = example("learnt-policies")
    start = manual.Network(jax.random.key(1))
    tuned = qb.tune(manual.two_coins, start, 200, KEY, steps=120, optimiser=optax.adamw(0.01))
    assert tuned.method == "policy-gradient"
    assert not eqx.tree_equal(tuned.policy, start)
    learnt, thompson = (
        fresh_regrets(manual.two_coins, policy, 200, 16_384)
        for policy in (tuned.policy, qb.Thompson())
    )
    assert (thompson - learnt).mean() > 4 * standard_error(thompson - learnt)

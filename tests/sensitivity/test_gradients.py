import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbwk_jax as qb
from qbwk_jax.sensitivity import score
from tests.support import Fixed, standard_error

KEY = jax.random.key(0)


class WinStay(qb.Policy):
    """Keeps its arm after a reward, and else takes the other."""

    def init(self, setting):
        return jnp.int32(0)

    def select(self, state, key):
        return qb.Action(state), state

    def update(self, state, action, feedback):
        return jnp.where(feedback.reward > 0, state, 1 - state)


def enumerated_regret(chances, optimum, rounds=5, budget=2):
    """`chances[arm][reward][cost]`, summed over every path."""

    def earned(arm, left, rounds):
        paths = ((r, c) for r in (0, 1) for c in (0, 1) if rounds and c <= left)
        return sum(
            chances[arm][r][c] * (r + earned(arm if r else 1 - arm, left - c, rounds - 1))
            for r, c in paths
        )

    return rounds * optimum - earned(0, budget, rounds)


def exact_gradient(chances_of, point):
    def regret(point):
        chances = chances_of(point)
        reward, cost = chances[:, 1].sum(axis=1), chances[:, :, 1].sum(axis=1)
        share = (0.4 - cost[1]) / (cost[0] - cost[1])
        return enumerated_regret(chances, share * reward[0] + (1 - share) * reward[1])

    steps = 1e-6 * np.eye(point.size).reshape(-1, *point.shape)
    return np.reshape(
        [(regret(point + step) - regret(point - step)) / 2e-6 for step in steps], point.shape
    )


MEANS = np.array([[0.8, 0.4], [0.7, 0.2]])


def coin_chances(means):
    return np.einsum("ra,ca->arc", [1 - means[0], means[0]], [1 - means[1], means[1]])


def coins(means):
    return qb.Problem.bernoulli(means[0], means[1:], [0.4])


def within(gradient, expected, leaf=lambda problem: problem.outcomes.mean, other_se=0.0):
    return np.all(
        np.abs(leaf(gradient.problem) - expected)
        <= 4 * np.hypot(leaf(gradient.problem_se), other_se)
    )


def test_against_every_path_on_coins():
    gradient = qb.regret_gradient(coins(MEANS), WinStay(), 5, KEY, 100_000)
    assert within(gradient, exact_gradient(coin_chances, MEANS))
    assert gradient.problem_se.outcomes.mean.max() < 0.03
    assert gradient.methods == {"probabilities": "score"}
    by_grad = jax.jit(
        jax.grad(lambda means: qb.expected_regret(coins(means), WinStay(), 5, KEY, 100_000))
    )(MEANS)
    np.testing.assert_allclose(by_grad, gradient.problem.outcomes.mean, atol=1e-3)


@pytest.mark.slow
def test_against_every_path_on_a_table():
    chances = np.array([[0.15, 0.05, 0.15, 0.65], [0.55, 0.05, 0.25, 0.15]])
    problem = qb.Problem.table(chances, [[0, 0, 1, 1]] * 2, [[[0, 1, 0, 1]] * 2], [0.4])
    expected = exact_gradient(
        lambda p: (p / p.sum(axis=1, keepdims=True)).reshape(2, 2, 2), chances
    )
    assert within(
        qb.regret_gradient(problem, WinStay(), 5, KEY, 100_000),
        expected.T,
        lambda p: p.outcomes.probabilities,
    )


@pytest.mark.slow
def test_smoothing_against_every_path():
    gradient = qb.regret_gradient(
        coins(MEANS), WinStay(), 5, KEY, 100_000, method="smoothing", step=0.03
    )
    assert within(gradient, exact_gradient(coin_chances, MEANS))


def without(monkeypatch, part):
    """A deliberately wrong estimator, which leaves out one part of the score."""
    play = score.play

    def forgetful(*arguments, **options):
        run, scores = play(*arguments, **options)
        return run, scores._replace(**{part: jnp.zeros_like(getattr(scores, part))})

    monkeypatch.setattr(score, "play", forgetful)


@pytest.mark.slow
def test_a_wrong_estimator_fails_the_enumeration(monkeypatch):
    without(monkeypatch, "draws")
    assert not within(
        qb.regret_gradient(coins(MEANS), WinStay(), 5, KEY, 100_001),
        exact_gradient(coin_chances, MEANS),
    )


def finite_differences(policy, means, seeds=40_000, step=0.02):
    def regrets(point):
        return qb.sweep(coins(point), policy, 200, seeds, seed=1).regret

    moves = step * np.eye(means.size).reshape(-1, *means.shape)
    slopes = np.stack(
        [(regrets(means + move) - regrets(means - move)) / (2 * step) for move in moves], axis=1
    )
    return slopes.mean(axis=0).reshape(means.shape), standard_error(slopes).reshape(means.shape)


@pytest.mark.parametrize("name", ["primal-dual", "q-primal-dual"])
@pytest.mark.slow
def test_against_finite_differences(name, monkeypatch):
    policy, means = qb.policy(name, failure=0.05), np.array([[0.7, 0.4], [0.25, 0.2]])
    expected, error = finite_differences(policy, means)
    gradient = qb.regret_gradient(coins(means), policy, 200, KEY, 60_000)
    assert within(gradient, expected, other_se=error)
    assert gradient.problem_se.outcomes.mean.max() < 0.2 * np.abs(expected).max()
    if name.startswith("q-"):
        without(monkeypatch, "readouts")
        assert not within(
            qb.regret_gradient(coins(means), policy, 200, KEY, 60_001), expected, other_se=error
        )


@pytest.mark.parametrize(
    "estimator", [qb.TaperedQAE(), qb.CanonicalQAE(), qb.TaperedQAE(noise=0.002)]
)
@pytest.mark.slow
def test_the_score_of_a_readout(estimator):
    """E[f · score] is the derivative of E[f], for any f."""
    plan = estimator.plan(jnp.int32(120), jnp.float32(0.1))

    @jax.jit
    def measured(mean):
        run_keys = jax.random.split(KEY, 200_000)
        estimate, scores = jax.vmap(
            lambda key: estimator.measure(qb.quantum.Oracle.bernoulli(mean), plan, key, None)
        )(run_keys)
        return estimate.value, scores

    values, scores = measured(0.23)
    slopes = (measured(0.235)[0] - measured(0.225)[0]) / 0.01
    estimates = (values - values.mean()) * scores
    assert abs(estimates.mean() - slopes.mean()) < 4 * np.hypot(
        standard_error(estimates), standard_error(slopes)
    )


class Mixing(qb.Policy):
    chance: jax.Array = eqx.field(converter=jnp.asarray, default=0.3)

    def init(self, setting):
        return ()

    def select(self, state, key):
        return qb.Action(jax.random.bernoulli(key, self.chance).astype(int)), state

    def update(self, state, action, feedback):
        return state


@pytest.mark.slow
def test_budgets_and_settings_against_a_closed_form():
    """Arm 1 spends 1 a pull and the budget lasts, so regret is T · 0.6 · (budget - chance)."""

    def regret(budget, policy):
        return qb.expected_regret(
            qb.Problem.bernoulli([0.2, 0.8], [[0, 1]], [budget]), policy, 400, KEY, 8192
        )

    problem = qb.Problem.bernoulli([0.2, 0.8], [[0, 1]], [0.7])
    gradient = qb.regret_gradient(
        problem, Mixing(), 400, KEY, 8192, parts=("probabilities", "budgets", "settings")
    )
    assert within(gradient, 240, lambda p: p.budget_per_round)
    assert abs(gradient.policy.chance + 240) < 4 * gradient.policy_se.chance
    assert gradient.methods["budgets"] == "smoothing"
    assert np.isinf(gradient.problem_se.outcomes.mean[1]).all()
    budget, policy = jax.grad(regret, (0, 1))(0.7, Mixing())
    expected = gradient.problem.budget_per_round[0], gradient.policy.chance
    np.testing.assert_allclose((budget, policy.chance), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_logs_means_are_ranked_in_its_own_units():
    problem = qb.Problem.log([0, 0, 0, 1, 1], [10, 20, 60, 5, 15], arms=["good", "bad"])
    for method in ("score", "smoothing"):
        found = {
            row.label: row
            for row in qb.rank_parameters(problem, Mixing(), 200, 8192, method=method).parameters
        }
        for label, regret, reward in (
            ("mean reward of good", 60, 140),
            ("mean reward of bad", -60, 60),
            ("setting chance", 4000, -4000),
        ):
            assert abs(found[label].regret - regret) < 4 * found[label].se
            assert abs(found[label].reward - reward) < 4 * found[label].se
            assert found[label].significant


@pytest.mark.slow
def test_tuning_moves_settings_down_and_problems_up():
    problem = qb.Problem.bernoulli([0.8, 0.4])
    options = {"steps": 20, "seeds": 32, "fresh_seeds": 64}
    tuned = qb.tune([problem, qb.Problem.bernoulli([0.6, 0.2])], Mixing(), 200, KEY, **options)
    assert tuned.settings["chance"] < 0.15
    assert tuned.after == pytest.approx(200 * 0.4 * tuned.settings["chance"], rel=0.15)
    assert not tuned.voids_guarantee
    hardest = qb.tune(problem, Mixing(), 200, KEY, over="problem", **options)
    assert hardest.after > 1.4 * hardest.before
    widest = qb.tune(problem, Mixing(), 200, KEY, over="problem", against=Mixing(0.9), **options)
    assert widest.after == pytest.approx(
        200 * 0.6 * -np.diff(widest.problem.mean_reward)[0], rel=0.1
    )
    assert widest.change > 4 * widest.change_se
    with pytest.raises(qb.InputError, match="no setting"):
        qb.tune(problem, qb.policy("clairvoyant"), 200, KEY)


class Leaning(Fixed):
    lean: float = 0.0

    def select(self, state, key):
        return qb.Action(jax.random.bernoulli(key, 0.5 + self.lean).astype(int)), state


@pytest.mark.slow
def test_a_setting_at_zero_has_a_slope():
    problem = qb.Problem.bernoulli([0.5, 0.6])
    gradient = qb.regret_gradient(problem, Leaning(), 200, KEY, 2048, parts=["settings"])
    assert abs(gradient.policy.lean + 20) < 4 * gradient.policy_se.lean < 1
    unmoved = qb.regret_gradient(problem, Leaning(lean=1e-12), 200, KEY, 2048, parts=["settings"])
    assert unmoved.policy_se.lean == np.inf

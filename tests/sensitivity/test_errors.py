"""The steps, the coupled draws, and errors that take in the bias."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import qbwk_jax as qb
from qbwk_jax.numerics import binomial
from qbwk_jax.numerics.randomness import Span
from qbwk_jax.problems.ranging import ranges
from qbwk_jax.sensitivity.evidence import Evidence, Slope, pooled
from qbwk_jax.sensitivity.smoothing import coupled, regret_of
from qbwk_jax.simulation.job import prepare
from tests.support import standard_error

KEY = jax.random.key(0)


def test_the_quantile_follows_the_binomial_law():
    levels = (np.arange(20_000) + 0.5) / 20_000
    luck, quantile = jnp.asarray(stats.norm.ppf(levels)), jax.jit(binomial.quantile)
    for count, chance in [(1, 0.3), (7, 0.9), (20, 0.5), (21, 0.49), (1000, 0.01), (10**5, 0.8)]:
        heads = np.asarray(quantile(luck, jnp.full_like(luck, count), jnp.full_like(luck, chance)))
        assert (np.diff(heads) >= 0).all()
        values, times = np.unique(heads, return_counts=True)
        assert abs(times.cumsum() / 20_000 - stats.binom.cdf(values, count, chance)).max() < 1e-3


@pytest.mark.parametrize("start", [0, 1000, 2**39 - 3])
def test_spans_share_the_luck_of_their_common_pulls(start, float64):
    def luck(key):
        spans = jnp.array([[0, 9], [9, 25], [0, 25]]) + start
        return jax.vmap(lambda ends: Span(key, *ends).luck(jnp.arange(2)))(spans)

    first, second, both = np.moveaxis(jax.jit(jax.vmap(luck))(jax.random.split(KEY, 8192)), 1, 0)
    np.testing.assert_allclose(3 * first + 4 * second, 5 * both, atol=1e-4)
    np.testing.assert_allclose(np.cov(np.hstack([first, second]).T), np.eye(4), atol=0.07)


def test_the_ranges_end_where_highs_changes_its_basis():
    def basis(numbers):
        cost, budget = np.vstack([np.ones(4), numbers[4:12].reshape(2, 4)]), [1, *numbers[12:]]
        found = optimize.linprog(-numbers[:4], cost, budget, bounds=(0, None))
        return tuple(found.x > 1e-9), tuple(found.slack > 1e-9)

    for key in jax.random.split(KEY, 4):
        problem = qb.random_problem(key, 4, 2, 0.4)
        numbers = np.append(problem.outcomes.means(), problem.budget_per_round).astype(float)
        reach = np.append(*jax.jit(ranges)(problem))
        for index, move in enumerate(np.diag(np.minimum(reach, 10))):
            # A cost acts through the prices and the shares, so its range holds to first order.
            inside = 0.3 if 4 <= index < 12 else 0.99
            valid = [x for x in (numbers + inside * move, numbers - inside * move) if x.min() > 0]
            assert all(basis(x) == basis(numbers) for x in valid)
            if inside > 0.9:
                assert {basis(numbers + sign * 1.01 * move) for sign in (1, -1)} != {basis(numbers)}


def slope(value, error):
    return Slope(jnp.asarray(float(value)), jnp.asarray(float(error) ** 2))


def test_two_steps_show_the_bias():
    """The slopes of x + x³ at the steps 0.1 and 0.2, and those of x·|x| + x / 10."""
    smooth = Evidence(None, slope(1.01, 1e-4), slope(1.04, 1e-4)).conclusion()
    assert abs(smooth.value - 1) < 1e-5 < smooth.variance**0.5 < 1e-3
    kinked = Evidence(None, slope(0.2, 1e-4), slope(0.3, 1e-4)).conclusion()
    assert abs(kinked.value - 0.1) < 2 * kinked.variance**0.5
    noisy = Evidence(None, slope(1, 0.1), slope(1.1, 0.1)).conclusion()
    np.testing.assert_allclose(noisy, (1, 0.01), rtol=1e-5)


def test_the_blend_follows_the_measured_errors():
    smoothed = slope(10, 1), slope(10, 1)
    np.testing.assert_allclose(Evidence(slope(12, 2), *smoothed).conclusion(), (10.4, 0.8), 1e-5)
    assert Evidence(slope(40, 2), *smoothed).conclusion().value > 39
    np.testing.assert_allclose(Evidence(slope(0, np.inf), *smoothed).conclusion(), (10, 1))
    marked = Evidence(slope(12, 2), slope(99, np.inf), slope(0, np.inf))
    np.testing.assert_allclose(marked.conclusion(), (12, 4))
    np.testing.assert_allclose(pooled([slope(1, 2), slope(3, 2)]), (2, 2))


class Commit(qb.Policy):
    """Pulls each of two arms so many times, and then the one that has paid more, or else arm 0."""

    tries: jax.Array
    batch: float | None = eqx.field(static=True, default=None)

    def init(self, setting):
        return jnp.zeros(2, setting.count_type), jnp.zeros(())

    def select(self, state, key):
        pulls, lead = state
        return qb.Action(jnp.where(pulls.min() < self.tries, pulls.argmin(), lead > 0.25)), state

    def update(self, state, action, feedback):
        pulls, lead = state
        gain = jnp.where(pulls.min() < self.tries, (2 * action.arm - 1) * feedback.reward, 0)
        return pulls.at[action.arm].add(feedback.pulls), lead + gain

    def select_block(self, state, key, limit):
        arm, pulls = self.select(state, key)[0].arm, state[0]
        wanted = jnp.where(pulls.min() < self.tries, self.tries - pulls[arm], limit.rounds)
        return qb.Block(
            jnp.where(jnp.arange(2) == arm, jnp.minimum(wanted, limit.rounds), 0)
        ), state

    update_block = update


def exact_slopes(chances, tries, horizon):
    centre = chances[0]

    def regret(chances):
        heads = np.round(tries * centre) + np.arange(-3 * tries**0.5, 3 * tries**0.5 + 1)
        second = stats.binom.pmf(heads, tries, chances[0]) @ stats.binom.sf(
            heads, tries, chances[1]
        )
        pulls = tries + (horizon - 2 * tries) * np.array([1 - second, second])
        return pulls @ (chances.max() - chances)

    return np.array([regret(chances + h) - regret(chances - h) for h in 1e-7 * np.eye(2)]) / 2e-7


@pytest.mark.parametrize(
    ("horizon", "tries", "losses"), [(1200, 100, False), (10**10, 10**6, True)]
)
@pytest.mark.slow
def test_the_intervals_cover_exact_slopes(horizon, tries, losses):
    """In blocks the gaps are 0.0002 to 0.001, and far below a step that ignored them."""
    random, found = np.random.default_rng(0), []
    for key in jax.random.split(KEY, 60):
        chances = random.uniform(0.3, 0.7) + np.array([0, random.uniform(0.2, 1) / tries**0.5])
        chances = random.permutation(chances).astype(np.float32).astype(float)
        problem = qb.Problem.bernoulli(chances)
        if losses:
            problem = qb.Problem.table(np.stack([1 - chances, chances], 1), [[-0.25, 0.75]] * 2)
        policy = Commit(jnp.int32(tries), 0.9 if horizon > 10**9 else None)
        gradient = qb.regret_gradient(problem, policy, horizon, key, 512)
        slopes, errors = (
            jax.tree.leaves(x)[0][-1] for x in (gradient.problem, gradient.problem_se)
        )
        # A table's probabilities are normalised, so one of them moves its mean by less.
        exact = exact_slopes(chances, tries, horizon) * (1 - chances if losses else 1)
        found.append(abs(slopes - exact) / errors)
    distances = np.array(found)
    assert gradient.methods == {"probabilities": "blend"}
    assert (distances < 1.96).mean() > 0.95 - 4 * (0.95 * 0.05 / 60) ** 0.5
    assert 0.4 < np.median(distances) < 1.1


@pytest.mark.slow
def test_a_step_across_a_kink_is_marked():
    problem, policy = qb.Problem.bernoulli([0.5, 0.499]), Commit(jnp.int32(10))
    found = qb.regret_gradient(problem, policy, 100, KEY, 64, method="smoothing", step=0.05)
    assert np.isinf(found.problem_se.outcomes.mean).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "batch", "kind"),
    [("q-shots", 0.2, "coins"), ("primal-dual", 0.2, "log")],
)
def test_coupled_draws_have_the_law_of_plain_ones_and_less_noise_between_them(name, batch, kind):
    chances, random = np.array([0.5, 0.47, 0.44]), np.random.default_rng(0)
    problem = qb.Problem.bernoulli(chances)
    if kind == "log":
        arms = np.arange(300) % 3
        problem = qb.Problem.log(arms, random.beta(2 + 0.3 * arms, 2))
    job = prepare(problem, qb.policy(name, batch=batch), 10**5)

    def regrets(job):
        def at(width, key):
            policy = jax.tree.map(lambda x: width if x is job.policy.width else x, job.policy)
            return regret_of(dataclasses.replace(job, policy=policy), key)

        widths, keys = jnp.repeat(jnp.array([0.9, 1.0]), 2048), jax.random.split(KEY, 2048)
        return jax.jit(jax.vmap(at))(widths, jnp.concatenate([keys, keys])).reshape(2, -1)

    plain, shared = regrets(job), regrets(coupled(job))
    error = np.hypot(standard_error(plain[1]), standard_error(shared[1]))
    assert abs(plain[1].mean() - shared[1].mean()) < 4 * error
    assert np.diff(shared, axis=0).std() < np.diff(plain, axis=0).std()


class OneShot(qb.Policy):
    """Takes a shot of five queries on arm 0, and stays with that arm only if it reads 1."""

    def circuits(self, setting):
        return qb.Circuits(qb.Shots())

    def init(self, setting):
        return jnp.int32(0), jnp.int32(0)

    def select(self, state, key):
        return qb.Action(state[1], jnp.where(state[0] < 5, 5, 0)), state

    def update(self, state, action, feedback):
        left = (state[0] == 4) & (feedback.estimate.value[0] == 0)
        return state[0] + 1, state[1] + left.astype(jnp.int32)


@pytest.mark.slow
def test_the_slopes_in_a_processors_faults():
    def regret(noise, flip, turn):
        swing = (1 - noise) ** 5 * (1 - flip) * (np.sin(5 * (np.pi / 3 + turn)) ** 2 - 0.5)
        return 20 * 0.5 * (0.5 - flip / 2 - swing)

    point, problem = np.array([0.1, 0.1, -0.05]), qb.Problem.bernoulli([0.75, 0.25])
    exact = [(regret(*point + h) - regret(*point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    qpu = qb.QPU(0.1, (0.1, 0.0), -0.05)
    found = qb.regret_gradient(problem, OneShot(), 25, KEY, 400_000, parts=["qpu"], qpu=qpu)
    slopes, errors = (np.hstack(jax.tree.leaves(x))[[0, 1, 3]] for x in (found.qpu, found.qpu_se))
    assert (abs(slopes - exact) < 4 * errors).all()
    assert (errors < 0.2 * np.abs(exact)).all()
    assert found.qpu_se.readout[1] == np.inf
    with pytest.raises(qb.InputError, match="needs qpu="):
        qb.regret_gradient(problem, OneShot(), 25, KEY, parts=["qpu"])

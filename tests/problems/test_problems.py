import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads

import qbwk_jax as qb
from qbwk_jax.problems.log import _below
from qbwk_jax.problems.relaxation import relax
from qbwk_jax.problems.tilted import Tilted
from tests.support import agrees, follows, keys

_relax = jax.jit(relax)
OPTIMA = {
    "three-arms": 0.7, "complementary": 0.772727, "two-resources": 0.6375, "close-rewards": 0.5,
    "rare-rewards": 0.0416667, "pricing": 10.10, "pricing-ample": 17.95, "network-linear": 6.666667,
    "network-exponential": 4.598510, "network-logit": 3.768095,
}  # fmt: skip


@pytest.mark.parametrize(("name", "optimum"), OPTIMA.items())
def test_catalog_optima(name, optimum):
    problem = qb.load(name)
    program = (
        problem.mean_reward,
        np.vstack([np.ones(len(problem.arms)), problem.mean_cost]),
        [1, *problem.budget_per_round.tolist()],
    )
    assert qb.lp.Simplex().solve(*program).value == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize(
    ("name", "hardness"),
    [
        ("three-arms", (0.1375, 0.286, 0.5)),
        ("complementary", (0.0455, 0.7, 0.455)),
        ("two-resources", (0.0161, 0.313, 0.26)),
    ],
)
def test_hardness(name, hardness):
    analysis = qb.analyze(qb.load(name))
    assert (analysis.delta, analysis.sigma, analysis.chi) == pytest.approx(hardness, rel=3e-3)
    assert not analysis.degenerate
    assert 1e-5 <= qb.theorem_bounds(qb.load(name), 1e6).theta <= 2.5e-4


def test_theorem_terms_by_hand():
    bounds, log_t = qb.theorem_bounds(qb.load("three-arms"), 1e6), np.log(1e6)
    assert bounds.primal_dual_factor == pytest.approx(1 + (0.5 / 0.7) ** 0.5)
    assert bounds.phase_one_quantum == pytest.approx(
        4 * 3 * 2**0.5 * log_t / (0.5 * 0.1375), rel=1e-5
    )
    assert bounds.phase_one_classical == pytest.approx(
        16 * 3 * 2 * log_t / (0.5 * 0.1375**2), rel=1e-5
    )
    assert bounds.lp_eps == pytest.approx(float(bounds.theta) * 0.1375 * log_t**2 / 405, rel=1e-5)


def test_degeneracy_is_reported_and_has_finite_gradients():
    def analysis(reward):
        return qb.analyze(qb.Problem.bernoulli(reward, [[0.2, 0.2, 0.7]], [0.5]))

    tied = jnp.array([0.5, 0.5, 0.2])
    assert analysis(tied).degenerate
    assert analysis(tied).delta == 0
    assert np.isfinite(
        jax.grad(lambda r: (a := analysis(r)).delta + a.sigma + a.chi + a.opt_per_round)(tied)
    ).all()


@pytest.mark.slow
def test_gradients_of_the_analysis_and_the_theorems(float64):
    @jax.jit
    def figures(reward, cost, budget):
        problem = qb.Problem.bernoulli(reward, cost, budget)
        analysis, bounds = qb.analyze(problem), qb.theorem_bounds(problem, 1e4)
        return (
            analysis.opt_per_round,
            analysis.shares,
            analysis.prices,
            analysis.delta,
            analysis.sigma,
            analysis.chi,
            jnp.log(jnp.stack(jax.tree.leaves(bounds))),
        )

    point = jnp.array([0.9, 0.5, 0.2]), jnp.array([[0.8, 0.2, 0.7]]), jnp.array([0.47])
    check_grads(figures, point, order=1, eps=1e-6)
    assert jax.grad(lambda b: figures(*point[:2], b)[0])(point[2]) == pytest.approx(
        figures(*point)[2][1:]
    )


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 10**6),
    st.lists(st.floats(-4, 4), min_size=3, max_size=3),
    st.sampled_from([1.0, 1e3, np.inf]),
)
def test_units_order_and_ample_resources_change_nothing(seed, exponents, ample):
    generator = np.random.default_rng(seed)
    chances, values = generator.dirichlet(np.ones(3), 5), generator.random((4, 5, 3))
    budget, scale, order = (
        generator.uniform(0.2, 0.6, 2),
        10 ** np.array(exponents),
        generator.permutation(5),
    )
    plain = _relax(qb.Problem.table(chances, values[0], values[1:3], budget))
    changed = (values * np.append(scale, 1)[:, None, None])[:, order]
    other = _relax(
        qb.Problem.table(chances[order], changed[0], changed[1:], [*(budget * scale[1:]), ample])
    )
    assert float(other.opt_per_round) / scale[0] == pytest.approx(
        float(plain.opt_per_round), rel=1e-5
    )
    np.testing.assert_allclose(other.shares, plain.shares[order], atol=2e-4)


def _outcomes(kind):
    if kind == "log":
        return qb.Problem.log([1, 0, 1, 1, 0], [5, 1, 0, 2, 3], [[1, 2, 3, 4, 0]], [1]).outcomes
    if kind == "tilted":
        return Tilted(qb.load("pricing").outcomes, jnp.array([[0.01] * 4, [0.3] * 4]))
    return qb.load(kind).outcomes


@pytest.mark.parametrize("kind", ["complementary", "pricing", "network-logit", "log", "tilted"])
def test_draws_have_the_stated_means(kind):
    outcomes = _outcomes(kind)
    values = jax.jit(jax.vmap(lambda key: outcomes.draw(jnp.int32(1), key).values))(keys(100_000))
    assert agrees(values, outcomes.means()[:, 1])
    if kind != "tilted":
        np.testing.assert_allclose(
            np.corrcoef(values.T)[0, 1],
            (c := outcomes.covariance()[:, :, 1])[0, 1] / (c[0, 0] * c[1, 1]) ** 0.5,
            atol=0.015,
        )
        chances, listed = outcomes.marginals(jnp.int32(1))
        np.testing.assert_allclose(
            (chances * listed).sum(axis=1), outcomes.means()[:, 1], rtol=1e-5
        )


def test_every_row_of_a_long_log_can_be_drawn():
    rows = np.asarray(jax.jit(jax.vmap(_below, (None, 0)))(jnp.int32(19_999_999), keys(50_000)))
    assert rows.max() < 19_999_999
    assert follows(np.bincount(rows % 8), np.full(8, 1 / 8))
    assert follows(np.bincount(rows // 2_000_000), np.full(10, 0.1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: qb.Problem.bernoulli([0.5], [[-0.1]], [1]), "cost must be between 0 and 1"),
        (lambda: qb.Problem.bernoulli([np.nan]), "is nan"),
        (lambda: qb.Problem.bernoulli([0.5, 0.5], [[0.1]], [1]), "shape"),
        (lambda: qb.Problem.bernoulli([0.5], [[0.1]], [0]), "above 0"),
        (lambda: qb.Problem.bernoulli([0.5], [[0.1]], [1, 1]), "2 budgets"),
        (lambda: qb.Problem.bernoulli([]), "non-empty"),
        (lambda: qb.Problem.bernoulli([0.5, 0.5], arms=["a", "a"]), "used 2 times"),
        (lambda: qb.Problem.bernoulli(np.zeros(10_001)), "number of arms"),
        (lambda: qb.Problem.table([[0.5, 0.4]], [[1, 2]]), "sum of the probabilities"),
        (lambda: qb.Problem.log([0, 2], [1, 1]), "rows of each arm"),
        (lambda: qb.load("pricng"), "Did you mean 'pricing'"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(qb.InputError, match=message):
        build()


def test_a_horizon_in_place_of_the_solver_is_named():
    with pytest.raises(qb.InputError, match=r"A solver such as .* not 1000"):
        qb.analyze(qb.load("three-arms"), 1000)

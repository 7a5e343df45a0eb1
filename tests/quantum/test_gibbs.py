import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qbwk_jax.quantum import (
    ClassicalGibbs,
    HintedGibbs,
    MultiGibbs,
    Oracle,
    UniformGibbs,
    gibbs,
    polynomials,
    signal_processing,
)
from qbwk_jax.quantum.amplification import find_largest, success_probability
from qbwk_jax.quantum.statevector import grover_powers
from tests.support import follows, keys


def test_the_success_law_matches_a_statevector():
    proposal, acceptance = np.array([0.4, 0.3, 0.2, 0.1]), np.array([0.01, 0.0, 0.2, 0.05])
    accepted = np.asarray(grover_powers(Oracle(proposal, acceptance), 12, 12))[:, 1] ** 2
    chance = proposal @ acceptance
    np.testing.assert_allclose(
        accepted.sum(axis=1), success_probability(jnp.float32(chance), jnp.arange(12.0)), atol=1e-5
    )
    np.testing.assert_allclose(
        accepted[3] / accepted[3].sum(), proposal * acceptance / chance, atol=1e-5
    )


@pytest.mark.parametrize(
    "sampler",
    [ClassicalGibbs(), UniformGibbs(), HintedGibbs(), MultiGibbs(), HintedGibbs(formula=True)],
)
def test_samplers_draw_from_the_gibbs_distribution(sampler):
    drift, period = jnp.linspace(-1, 1, 24), 5 if isinstance(sampler, MultiGibbs) else 100

    def draw(key):
        def refresh(step, hint):
            return sampler.refresh(
                hint, drift * step, jnp.float32(step), period, jax.random.fold_in(key, step)
            )[0]

        hint = jax.lax.fori_loop(1, 3, refresh, sampler.init(24))
        return sampler.sample(hint, drift * 3, jnp.float32(3), key)[0]

    assert follows(
        np.bincount(jax.jit(jax.vmap(draw))(keys(5000)), minlength=24),
        np.asarray(jax.nn.softmax(drift * 3)),
    )


@pytest.mark.slow
def test_a_hint_of_sixteen_times_the_samples_is_about_four_times_as_cheap():
    sampler, scores, norm = HintedGibbs(), jnp.zeros(4096), jnp.zeros(())

    @jax.jit
    def costs(period):
        hint = sampler.refresh(sampler.init(4096), scores, norm, period, jax.random.key(0))[0]
        return jax.vmap(lambda key: sampler.sample(hint, scores, norm, key)[1].queries)(keys(2000))

    assert 3 < costs(32).mean() / costs(512).mean() < 6


@pytest.mark.slow
def test_finding_the_largest_takes_about_the_root_of_the_size_times_their_number():
    def cost(size, count):
        held, preparations = jax.jit(jax.vmap(find_largest, (None, None, 0)))(
            jnp.arange(size, dtype=float), count, keys(200)
        )
        assert held[:, -count:].all(axis=1).mean() > 0.97 and (held.sum(axis=1) == count).all()
        return preparations.mean()

    assert np.log(cost(4096, 1) / cost(64, 1)) / np.log(64) == pytest.approx(0.5, abs=0.1)
    assert np.log(cost(4096, 256) / cost(4096, 64)) / np.log(4) == pytest.approx(0.5, abs=0.15)


def preparation_on_a_statevector(scores, ceiling, norm, degree):
    """The chances of accepting each index, and the queries that the circuit has made."""
    scale, error = gibbs.encoded_range(ceiling, norm), gibbs.weight_error(scores.size)
    series = polynomials.weight_series(float(scale), error, degree)
    points = np.cos(signal_processing.circle_for(degree + 1))
    chances = np.polynomial.chebyshev.chebval(points, series)
    chances = (chances - min(chances.min() - error, 0)) / max(np.ptp(chances) + 1e-3, 1)
    rotations = signal_processing.with_chance(jnp.asarray(chances), degree, degree + 1)

    def accepted(excess):
        coin = Oracle.bernoulli((1 - excess / scale) / 2)
        return signal_processing.applied(coin, rotations, degree)

    runs = jax.vmap(accepted)(scores - ceiling)
    return jax.vmap(lambda run: run.chance)(runs) * jax.nn.softmax(ceiling), runs.queries[0]


@pytest.mark.parametrize("share", [1, 0.25])
def test_a_gibbs_state_on_a_statevector_is_as_drawn_and_charged(share, float64):
    """The last score lies above its ceiling. A quarter of the degree is too little."""
    scores, norm = jnp.array([-2.5, 0.3, 1.0, -0.7, 0.1, 2.0]), jnp.asarray(2.5)
    ceiling, sampler = jnp.array([1.0, 1.0, 1.5, 1.0, 2.0, 1.0]), MultiGibbs()
    charged = sampler.preparation(ceiling, norm)
    weights, chance = sampler.acceptance(scores, ceiling)
    accepted, queries = preparation_on_a_statevector(scores, ceiling, norm, int(share * charged))
    apart = jnp.abs(accepted / accepted.sum() - weights / weights.sum()).sum() / 2
    assert (apart < 1e-5 and abs(accepted.sum() / chance - 1) < 1e-5) == (share == 1)
    assert (apart < gibbs.DRAW_ERROR) == (queries == charged) == (share == 1)
    hint = sampler.init(6)._replace(ceiling=ceiling)
    spent = jax.jit(jax.vmap(lambda key: sampler.sample(hint, scores, norm, key)[1].queries))(
        keys(99)
    )
    assert spent.min() == charged and not (spent % charged).any()


@pytest.mark.parametrize("kind", [HintedGibbs, MultiGibbs, UniformGibbs])
def test_the_formula_is_a_lower_bound(kind):
    scores = jnp.linspace(-5, 0, 12)

    def queries(sampler):
        draw = jax.vmap(lambda key: sampler.sample(sampler.init(12), scores, jnp.float32(5), key))
        return jax.jit(draw)(keys(64))[1].queries.mean()

    assert queries(kind(formula=True)) < queries(kind()) / 5

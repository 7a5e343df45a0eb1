import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qbwk_jax.quantum import ClassicalGibbs, HintedGibbs, Oracle, UniformGibbs
from qbwk_jax.quantum.amplification import find_maximum, success_probability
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


@pytest.mark.parametrize("sampler", [ClassicalGibbs(), UniformGibbs(), HintedGibbs()])
def test_samplers_draw_from_the_gibbs_distribution(sampler):
    drift = jnp.linspace(-1, 1, 24)

    def draw(key):
        def refresh(step, hint):
            return sampler.refresh(
                hint, drift * step, jnp.float32(step), 100, jax.random.fold_in(key, step)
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
def test_maximum_finding_takes_about_the_root_of_the_size():
    costs = []
    for size in (64, 4096):
        found, preparations = jax.jit(jax.vmap(find_maximum, (None, 0)))(
            jnp.arange(size, dtype=float), keys(200)
        )
        assert (found == size - 1).mean() > 0.97
        costs.append(preparations.mean())
    assert np.log(costs[1] / costs[0]) / np.log(64) == pytest.approx(0.5, abs=0.1)

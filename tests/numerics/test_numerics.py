import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.random import threefry_2x32
from scipy import stats

import qbwk_jax as qb
from qbwk_jax.numerics import randomness
from qbwk_jax.numerics.arrays import Sum
from qbwk_jax.numerics.singular import least_by_squaring
from tests.support import follows, keys


def test_threefry_is_jaxs_own():
    key, counters = np.array([123456789, 987654321], np.uint32), np.arange(10, dtype=np.uint32)
    ours = randomness.threefry(tuple(jnp.asarray(key)), counters[:5], counters[5:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))
    root = jax.random.key(7)
    assert randomness.seed_key(root, 41) == jax.random.fold_in(root, 41)


def test_threefry_takes_a_batch_in_any_axis():
    lows, counters = np.arange(3, dtype=np.uint32), np.arange(12, dtype=np.uint32).reshape(4, 3)

    def ours(low, counter):
        return jnp.concatenate(randomness.threefry((low, jnp.uint32(9)), counter[:2], counter[2:]))

    wanted = [threefry_2x32(np.uint32([low, 9]), counters[:, low]) for low in lows]
    np.testing.assert_array_equal(jax.vmap(ours, (0, 1))(lows, counters), wanted)
    np.testing.assert_array_equal(jax.vmap(ours, (None, 1))(lows[2], counters)[2], wanted[2])


@pytest.mark.parametrize("rows", [1, 2, 5, 16])
def test_the_least_singular_value_against_lapack(rows):
    generator = np.random.default_rng(rows)
    chosen = generator.random((200, rows)) < 0.7
    chosen[:, 0] = True
    matrices = generator.random((200, rows, rows + 1)) * chosen[..., None]
    matrices[0], matrices[1] = 0, np.eye(rows, rows + 1) * chosen[1, :, None]  # All values tie.
    wanted = [np.linalg.svd(m[kept])[1][-1] for m, kept in zip(matrices, chosen, strict=True)]
    found = jax.jit(jax.vmap(least_by_squaring))(matrices.astype(np.float32), chosen)
    np.testing.assert_allclose(found, wanted, rtol=1e-3)


@pytest.mark.parametrize(
    ("draw", "law"), [(randomness.uniform, "uniform"), (randomness.normal, "norm")]
)
def test_draws_follow_their_law(draw, law):
    assert (
        stats.kstest(
            np.asarray(jax.jit(draw, static_argnums=1)(keys(1)[0], (100_000,))), law
        ).pvalue
        > 1e-5
    )


@pytest.mark.parametrize("size", [5, 40])
def test_categorical(size):
    weights = np.arange(size) % 3.0
    drawn = jax.jit(jax.vmap(lambda key: randomness.categorical(key, jnp.asarray(weights))))(
        keys(20_000)
    )
    counts = np.bincount(drawn, minlength=size)
    assert follows(counts, weights / weights.sum())
    assert not counts[weights == 0].any()


def test_a_compensated_sum_keeps_growing():
    total = lax.fori_loop(
        0, 10_000, lambda _, s: s.add(jnp.float32(0.3)), Sum(jnp.float32(2**25), jnp.float32(0))
    )
    assert float(total.high) + float(total.low) == pytest.approx(2**25 + 3000, abs=0.01)


def test_the_normal_quantile_matches_scipy_at_every_level_that_is_drawn():
    from scipy.special import erfinv

    from qbwk_jax.numerics.special import normal_quantile

    levels = (np.arange(2**23) - (2**22 - 0.5)) * 2.0**-22
    ours = jax.jit(normal_quantile)(levels.astype(np.float32))
    np.testing.assert_allclose(ours, 2**0.5 * erfinv(levels), rtol=3e-6)


def test_multiplicative_weights_follow_their_closed_form_and_never_overflow():
    hedge, gains = qb.MultiplicativeWeights(0.1), np.random.default_rng(0).uniform(size=(20_000, 3))
    state = jax.lax.scan(lambda state, own: (hedge.update(state, own), None), hedge.init(3), gains)[
        0
    ]
    expected = 1.1 ** (gains.sum(axis=0) - gains.sum(axis=0).max())
    np.testing.assert_allclose(hedge.weights(state), expected / expected.sum(), rtol=1e-4)

    def first(step):
        own = qb.MultiplicativeWeights(step)
        return own.weights(own.update(own.init(2), [1.0, 0.0]))[0]

    assert jax.grad(first)(0.5) == pytest.approx(1 / 2.5**2)
    thrice = hedge.weights(hedge.update(hedge.init(2), [1.0, 0.0], rounds=3))
    assert thrice[0] / thrice[1] == pytest.approx(1.1**3, rel=1e-5)
    with pytest.raises(qb.InputError, match="rounds"):
        hedge.update(state, gains[0], rounds=-1)
    with pytest.raises(qb.InputError, match="3 weights"):
        hedge.update(state, [1.0])

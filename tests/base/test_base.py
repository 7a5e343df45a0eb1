import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.random import threefry_2x32
from scipy import stats

from qbwk_jax.base import randomness
from qbwk_jax.base.arrays import Sum
from qbwk_jax.base.batching import any_lane, lanes
from tests.support import follows, keys


def test_threefry_is_jaxs_own():
    key, counters = np.array([123456789, 987654321], np.uint32), np.arange(10, dtype=np.uint32)
    ours = randomness.threefry(tuple(jnp.asarray(key)), counters[:5], counters[5:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))
    root = jax.random.key(7)
    assert randomness.seed_key(root, 41) == jax.random.fold_in(root, 41)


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


def _with_all_kinds_of_control_flow(table, vector, count):
    def step(carry):
        index, value = carry
        value = lax.cond(
            value[0] > 1.5, lambda: jnp.sort(value) / 2, lambda: value + table[index % 3]
        )
        return index + 1, jax.nn.relu(value) + (table @ value) / 50

    value = lax.while_loop(lambda carry: carry[0] < count, step, (0, vector))[1]
    value = lax.switch(count % 3, [jnp.sin, jnp.cos, jnp.flip], value)
    value = lax.cond(table[0, 0] > 0, lambda: value * 2, lambda: value)
    scanned = lax.scan(lambda total, x: (total + x, total), 0.0, value)[1]
    return scanned.reshape(3, 1).T, jnp.argmax(value), table.sum(), jax.checkpoint(jnp.tanh)(value)


@pytest.mark.parametrize(("width", "tile"), [(1, 256), (70, 32), (300, 512)])
def test_lanes_agree_with_vmap(width, tile):
    generator = np.random.default_rng(0)
    arguments = (
        generator.random((3, 3), "f4"),
        generator.random((width, 3), "f4"),
        generator.integers(0, 9, width, "i4"),
    )
    ours, plain = (
        jax.jit(jax.vmap(function, (None, 0, 0)))(*arguments)
        for function in (
            lanes(_with_all_kinds_of_control_flow, tile),
            _with_all_kinds_of_control_flow,
        )
    )
    for a, b in zip(ours, plain, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_any_lane_sees_the_other_seeds():
    flags = jnp.array([False, True])
    assert jax.vmap(lanes(lambda flag: any_lane(flag) & True))(flags).all()
    assert not jax.vmap(lanes(lambda flag: any_lane(flag) & True))(flags & False).any()

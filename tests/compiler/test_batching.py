import random

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import qbwk_jax as qb
from qbwk_jax._compiler import any_lane, batching, lanes
from tests.support import Fixed, keys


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


@pytest.mark.parametrize("length", [17, 40, 1001])
def test_long_reductions_agree_with_numpy(length):
    def reductions(x):
        return x.sum(axis=1), x.max(axis=1), x.T.min(axis=0), (x > 990).any(axis=1)

    values = np.random.default_rng(0).integers(-1000, 1000, (20, 2, length), "i4")
    wanted = zip(*map(reductions, values), strict=True)
    for ours, plain in zip(jax.jit(jax.vmap(lanes(reductions)))(values), wanted, strict=True):
        np.testing.assert_array_equal(ours, plain)


def test_any_lane_sees_the_other_seeds():
    flags = jnp.array([False, True])
    assert jax.vmap(lanes(lambda flag: any_lane(flag) & True))(flags).all()
    assert not jax.vmap(lanes(lambda flag: any_lane(flag) & True))(flags & False).any()


@jax.custom_batching.custom_vmap
def _with_its_own_rule(x):
    return x + 1


_with_its_own_rule.def_vmap(lambda size, flags, x: (x + 2, True))


def _as_bytes(x):
    return lax.bitcast_convert_type(x, jnp.uint8)


def _in_a_key(x, y):
    key, other = (jax.random.key(part[0].astype(int)) for part in (x, y))
    return jax.random.randint(jnp.where(x[1] > y[1], key, other), (4,), 0, 9).astype(float)


# Each maps two vectors of four small whole numbers to a third, so rounding plays no part.
STEPS = [
    lambda x, y: x * y - x,
    lambda x, y: jnp.where(x > y, x, y[0]),
    lambda x, y: lax.clamp(y.min(), x, y.max()),
    lambda x, y: jnp.concatenate([x[:1], y[1:3], x[3:]])[::-1],
    lambda x, y: jnp.stack(jnp.split(x, 2)).T.reshape(4) + jnp.tile(y[:2], 2),
    lambda x, y: jnp.outer(x, y).sum(axis=0) + (x[:, None] >= y[None]).all(axis=1),
    lambda x, y: x[y.astype(int) % 4] + y.at[x[0].astype(int) % 4].set(3),
    lambda x, y: jnp.cumsum(jnp.sort(x)) + jnp.argmax(y) + x[:0].sum(),
    lambda x, y: jnp.outer(x, y) @ x + lax.top_k(y, 2)[0].prod(),
    lambda x, y: _as_bytes(x)[:, 3].astype(float),
    lambda x, y: lax.bitcast_convert_type(_as_bytes(x)[::-1], jnp.float32) + y,
    lambda x, y: ((x.astype(jnp.int8) << 1) ^ y.astype(jnp.int8)).astype(float),
    lambda x, y: jax.nn.relu(x - y) + jax.grad(lambda z: (z * z * y).sum())(x),
    lambda x, y: jax.vmap(lambda entry: lax.cond(entry > 2, lambda: y[0], lambda: entry))(x),
    lambda x, y: jax.jit(jnp.add)(x, jax.checkpoint(jnp.negative)(y)),
    _in_a_key,
]
FOREIGN_STEPS = [
    lambda x, y: _with_its_own_rule(x),
    lambda x, y: eqx.error_if(x, y[0] > 100, "never"),
    lambda x, y: (jax.debug.callback(lambda _: None, x), y)[1],
    lambda x, y: jax.pure_callback(np.negative, x, x, vmap_method="sequential"),
]


def generated_program(generator, steps, depth):
    if depth == 0:
        step = generator.choice(steps)
        return lambda x, y: step(x, y) % 7
    f, g = (generated_program(generator, steps, depth - 1) for _ in range(2))

    def loop(x, y):
        return lax.while_loop(lambda c: c[0] < y[0], lambda c: (c[0] + 2, f(c[1], y)), (0, x))[1]

    return generator.choice(
        [
            lambda x, y: f(g(x, y), x),
            lambda x, y: f(g(y, y), y),
            lambda x, y: lax.cond(x[0] > 3, f, g, x, y),
            lambda x, y: lax.cond(y[0] > 3, f, g, y, x),
            lambda x, y: lax.switch(x[1].astype(int) - 2, [f, g, jnp.maximum], x, y),
            lambda x, y: lax.scan(lambda c, _: (f(c, y), None), x, length=2)[0],
            lambda x, y: lanes(f)(x, g(x, y)),
            loop,
            lambda x, y: g(loop(y, x), y),
        ]
    )


@pytest.mark.parametrize("seed", range(48))
def test_generated_programs_agree_with_vmap(seed, monkeypatch):
    generator, numbers = random.Random(seed), np.random.default_rng(seed)
    foreign = seed % 4 == 0
    program = generated_program(generator, STEPS + FOREIGN_STEPS * 2 * foreign, 2)
    width, tile = generator.choice([(1, 256), (4, 256), (37, 16), (300, 512)])
    axes = generator.choice([(0, 0), (0, None), (None, 0)])
    arguments = [
        numbers.integers(0, 7, (4,) if a is None else (width, 4)).astype("f4") for a in axes
    ]
    finished, run_tiles = [], batching._run_tiles
    monkeypatch.setattr(batching, "_run_tiles", lambda *a: (run_tiles(*a), finished.append(1))[0])
    ours = jax.jit(jax.vmap(lanes(program, tile), axes))(*arguments)
    assert foreign or finished  # An ordinary program must not pass by falling back.
    monkeypatch.setitem(globals(), "lanes", lambda function: function)
    np.testing.assert_array_equal(ours, jax.jit(jax.vmap(program, axes))(*arguments))


def test_a_function_may_close_over_a_traced_value():
    def shifted(shift, x):
        return lanes(lambda value: value + shift)(x)

    np.testing.assert_array_equal(jax.vmap(shifted)(jnp.arange(3), jnp.ones(3, int)), [1, 2, 3])


SEEN = []
EXTRAS = {
    "callback": lambda arm: (jax.debug.callback(SEEN.append, arm), arm)[1],
    "print": lambda arm: (jax.debug.print("{}", arm), arm)[1],
    "error_if": lambda arm: eqx.error_if(arm, arm > 5, "never"),
    "bitcast": lambda arm: lax.bitcast_convert_type(jnp.full(4, arm, jnp.uint8), jnp.int32) % 2,
}


@pytest.mark.parametrize("extra", EXTRAS)
def test_a_policy_may_use_whatever_vmap_takes(extra):
    class Coin(Fixed):
        extra: str = eqx.field(static=True, default="")

        def select(self, state, key):
            arm = jax.random.bernoulli(key).astype(int)
            return qb.Action(EXTRAS[self.extra](arm) if self.extra else arm), state

    problem = qb.Problem.bernoulli([0.2, 0.7], [[0.5, 0.5]], [0.3])
    odd, plain = (qb.sweep(problem, Coin(extra=e), 6, 16) for e in (extra, ""))
    np.testing.assert_array_equal(odd.pulls, plain.pulls)
    assert extra != "callback" or len(SEEN) >= odd.rounds.sum()


def test_methods_can_be_jitted():
    policy, oracle, key = qb.policy("primal-dual"), qb.quantum.Oracle.bernoulli(0.3), keys(1)[0]
    state = policy.init(qb.Setting(3, 100, [0.5]))
    assert jax.jit(policy.select)(state, key)[0].arm == policy.select(state, key)[0].arm
    assert eqx.filter_jit(policy.select)(state, key)[0].arm == policy.select(state, key)[0].arm
    assert [jax.jit(Fixed(arm).select)((), key)[0].arm for arm in (1, 2)] == [1, 2]
    assert jax.jit(oracle.sample)(key) == oracle.sample(key)
    assert jax.jit(qb.lp.MirrorDescent().solve)(
        jnp.ones(1), jnp.ones((1, 1)), jnp.ones(1)
    ).converged
    for estimator in (qb.Bernstein(), qb.TaperedQAE(max_run=99)):
        traced = jax.jit(estimator.estimate)(oracle, 3000, 0.01, key)
        np.testing.assert_allclose(traced, estimator.estimate(oracle, 3000, 0.01, key), rtol=1e-5)

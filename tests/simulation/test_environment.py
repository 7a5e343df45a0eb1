"""A user's own loop: the environment, the feedback that it gives, and a restart."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbwk_jax as qb
from tests.support import Fixed, keys

COINS = qb.Problem.bernoulli([0.9, 0.5, 0.3], [[0.8, 0.2, 0.6]], [0.5])


def own_loop(problem, policy, horizon, key, extra=0):
    environment = qb.Environment(problem, horizon, policy)

    def one_round(carry, index):
        world, state = carry
        choosing, drawing = environment.keys(key, index)
        action, state = policy.select(state, choosing)
        world, feedback = environment.step(world, action, drawing)
        return (world, policy.update(state, action, feedback)), None

    start = environment.reset(key), policy.init(environment.setting)
    (world, _), _ = jax.lax.scan(one_round, start, jnp.arange(horizon + extra))
    return world, environment.regret(world)


@pytest.mark.parametrize(
    ("name", "problem"),
    [("primal-dual", "pricing"), pytest.param("q-shots", "three-arms", marks=pytest.mark.slow)],
)
def test_a_users_loop_repeats_the_engines_runs(name, problem):
    problem, policy, horizon = qb.load(problem), qb.policy(name), 600
    roots = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(0), i))(jnp.arange(16))
    world, regret = jax.jit(jax.vmap(lambda key: own_loop(problem, policy, horizon, key, 5)))(roots)
    runs = qb.sweep(problem, policy, horizon, 16)
    assert world.done.all() and runs.ledger.coherent_reward_queries.any() == (name == "q-shots")
    np.testing.assert_array_equal(world.pulls, runs.pulls)
    np.testing.assert_array_equal(world.rounds, runs.rounds)
    for own, name in ((world.reward, "reward"), (world.budget_left, "budget_left")):
        np.testing.assert_allclose(own, getattr(runs, name), rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(regret, runs.regret, rtol=1e-4, atol=1e-2)


def test_an_estimate_comes_with_the_last_query_of_its_run():
    circuits = qb.Circuits(qb.TaperedQAE(), qb.TaperedQAE(), 1e-4)  # In their plainest forms.
    environment = qb.Environment(COINS, 10_000, circuits=circuits)
    step = jax.jit(lambda env, state, key: env.step(state, qb.Action(1, 999, 999), key))
    start = environment.reset(jax.random.key(0))
    _, seen = jax.lax.scan(lambda state, key: step(environment, state, key), start, keys(999))
    _, lower, upper, queries = seen.estimate
    assert not seen.reward.any() and not queries[:-1].any() and (queries[-1] == 999).all()
    assert (lower[-1] < np.array([0.5, 0.2])).all() and (upper[-1] > np.array([0.5, 0.2])).all()
    assert (upper[-1] - lower[-1] < 0.05).all()


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (qb.Action(3), "impossible"),
        (qb.Action(0, 5), "give qb.Environment the policy"),
        (1, "qb.Action"),
    ],
)
def test_a_bad_action_is_refused(action, words):
    environment = qb.Environment(COINS, 10)
    with pytest.raises(qb.InputError, match=words):
        environment.step(environment.reset(jax.random.key(0)), action, jax.random.key(1))


def test_an_answer_in_the_wrong_form_is_refused_and_the_right_one_is_learnt():
    setting, action = qb.Setting(2, 1000, binary=True), qb.Action(jnp.int32(0), 5)
    estimate, readout = qb.quantum.Estimate(1.0, 0.0, 1.0, 5), qb.Readout([1.0], [5], [1])

    def update(name, answer):
        policy = qb.policy(name)
        feedback = qb.Feedback(0.0, jnp.zeros(0), jnp.zeros(0), answer)
        return lambda: policy.update(policy.init(setting), action, feedback)

    with pytest.raises(qb.InputError, match=r"qb\.Readout\(value, queries, shots\)"):
        jax.eval_shape(update("q-shots", estimate))
    with pytest.raises(qb.InputError, match=r"qb\.quantum\.Estimate\("):
        jax.eval_shape(update("q-ucb", readout))
    with pytest.raises(qb.InputError, match="needs 1 entries"):
        jax.eval_shape(update("q-shots", qb.Readout([1, 0], [5, 0], [1, 0])))
    one, zero = (jax.jit(update("q-shots", qb.Readout([x], [1], [1])))() for x in (1.0, 0.0))
    assert one.belief.gaussian.mean[0, 0] > zero.belief.gaussian.mean[0, 0]


def test_a_restored_loop_goes_on_as_if_it_had_not_stopped(tmp_path):
    policy, environment = qb.policy("primal-dual"), qb.Environment(COINS, 200)

    @jax.jit
    def some_rounds(carry):
        def one(_, carry):
            world, state, key = carry
            key, choosing, drawing = jax.random.split(key, 3)
            action, state = policy.select(state, choosing)
            world, feedback = environment.step(world, action, drawing)
            return world, policy.update(state, action, feedback), key

        return jax.lax.fori_loop(0, 100, one, carry)

    def start(seed):
        key = jax.random.key(seed)
        return environment.reset(key), policy.init(environment.setting), key

    halfway = some_rounds(start(0))
    qb.save_state(tmp_path / "état.state", halfway)
    restored = qb.load_state(tmp_path / "état.state", like=start(1))
    assert restored[0].rounds == 100
    np.testing.assert_array_equal(some_rounds(restored)[0].pulls, some_rounds(halfway)[0].pulls)


def test_a_state_that_is_damaged_or_anothers_is_refused(tmp_path):
    path, state = tmp_path / "state", {"pulls": jnp.arange(3), "rate": 0.5}
    qb.save_state(path, state)
    whole = path.read_bytes()
    for like, words in (({"pulls": jnp.arange(4), "rate": 0.0}, r"shape \(3,\)"), ({}, "another")):
        with pytest.raises(qb.InputError, match=words):
            qb.load_state(path, like)
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            found = qb.load_state(path, state)
        except qb.InputError as error:
            assert "damaged" in str(error)
        else:  # A zip file has bytes that nothing reads.
            assert found["pulls"].tolist() == [0, 1, 2] and found["rate"] == 0.5
    with pytest.raises(qb.InputError, match="only numbers"):
        qb.save_state(path, {"name": "mine"})


def test_a_problem_built_in_float32_runs_once_64_bits_are_enabled(float64):
    assert COINS.mean_reward.dtype == np.float32
    assert qb.sweep(COINS, Fixed(1), 10, 2).regret.tolist() == pytest.approx([2.0, 2.0], abs=2.1)


def test_a_state_comes_back_as_it_was(tmp_path):
    state = {"left": 49_999_999.25, "seen": 3_000_000_000, "on": True}
    state |= {"half": jnp.array([1.5, 3e38], jnp.bfloat16), "host": np.array([2**40])}
    qb.save_state(tmp_path / "state", state)
    like = jax.tree.map(lambda leaf: type(leaf)() if np.isscalar(leaf) else leaf * 0, state)
    found = qb.load_state(tmp_path / "state", like)
    for name, value in state.items():
        assert type(found[name]) is type(value) and np.array_equal(found[name], value)
    assert found["half"].dtype == jnp.bfloat16
    with pytest.raises(qb.InputError, match="cannot hold"):
        qb.load_state(tmp_path / "state", like | {"half": jnp.zeros(2, jnp.float16)})
    with pytest.raises(qb.InputError, match="64 bits"):
        qb.save_state(tmp_path / "state", 2**70)


def test_a_state_of_the_first_format_loads(tmp_path):
    index = json.dumps({"format": 1, "names": ["['half']", "['rate']"]})
    half = jnp.array([1.5], jnp.bfloat16)
    np.savez(tmp_path / "old.npz", np.asarray(half), np.float32(0.5), qbwk_state=index)
    assert qb.load_state(tmp_path / "old.npz", {"half": 0 * half, "rate": 0.0}) == {
        "half": half,
        "rate": 0.5,
    }

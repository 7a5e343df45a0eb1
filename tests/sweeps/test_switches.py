"""Ordinary JAX: its devices, and the settings that people debug with."""

import subprocess
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbwk_jax as qb
from tests.support import Fixed

COINS, POLICY = qb.Problem.bernoulli([0.25, 0.75]), qb.policy("primal-dual")

TWO_DEVICES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import qbwk_jax as qb
from qbwk_jax.sweeps.programs import CompiledLoop

used, advance = set(), CompiledLoop.advance
def watched(*arguments):
    carry, reached = advance(*arguments)
    used.update(device.id for device in reached.rounds.devices())
    return carry, reached
CompiledLoop.advance = watched

def show():
    used.clear()
    runs = qb.sweep(qb.Problem.bernoulli([0.25, 0.75]), qb.policy("primal-dual"), 1000, 32)
    print(sorted(used), runs.pulls.tolist())

show()
with jax.default_device(jax.devices()[1]):
    show()
for devices in (jax.devices(), jax.devices()[1:]):
    with jax.set_mesh(jax.make_mesh((len(devices),), ("x",), devices=devices)):
        show()
"""


@pytest.mark.slow
def test_a_sweep_runs_on_the_devices_that_jax_is_told_to_use():
    ran = subprocess.run([sys.executable, "-c", TWO_DEVICES], capture_output=True, check=True)
    pulls = qb.sweep(COINS, POLICY, 1000, 32).pulls.tolist()
    wanted = [f"{devices} {pulls}" for devices in ([0, 1], [1], [0, 1], [1])]
    assert ran.stdout.decode().splitlines() == wanted


@pytest.mark.slow
def test_without_jit_a_policy_sees_numbers_in_the_callers_thread():
    seen, caller = [], threading.current_thread()

    class Watching(Fixed):
        def update(self, state, action, feedback):
            assert threading.current_thread() is caller
            seen.append(float(feedback.reward))
            return state

    with jax.disable_jit(), jax.debug_nans(True):
        eager = qb.sweep(COINS, Watching(1), 6, 2)
        one = qb.simulate(COINS, Watching(1), 6, jax.random.fold_in(jax.random.key(0), 1))
    rewards = np.reshape(seen, (3, 6)).sum(axis=1)
    np.testing.assert_array_equal(rewards, [*eager.reward, one.reward])
    np.testing.assert_array_equal(eager.reward, qb.sweep(COINS, Fixed(1), 6, 2).reward)


class Uniform(Fixed):
    def select(self, state, key):
        return qb.Action(jax.random.randint(key, (3,), 0, 2)[2]), state


@pytest.mark.slow
def test_a_grids_threads_keep_the_callers_settings(tmp_path):
    grid = {"instances": {"c": COINS}, "policies": {"u": Uniform()}, "horizons": [50], "seeds": 16}
    with jax.threefry_partitionable(False):
        stored = qb.sweep_grid(grid, tmp_path)["pulls"].squeeze()
        np.testing.assert_array_equal(stored, qb.sweep(COINS, Uniform(), 50, 16).pulls)
    assert (stored != qb.sweep(COINS, Uniform(), 50, 16).pulls).any()


LOG = qb.Problem.log([0, 1] * 20, np.linspace(-1, 2, 40), np.linspace(0, 1, 40)[None], [0.4])


@pytest.mark.parametrize(
    ("problem", "name", "options"),
    [
        ("three-arms", "q-shots", {}),
        ("three-arms", "two-phase", {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (LOG, "q-shots", {"noise": 0.01, "batch": 0.05}),
                ("pricing", "q-two-phase", {"batch": 0.05, "lp": "mirror-descent"}),
                ("network-logit", "q-thompson", {"noise": 1e-3, "batch": 0.05}),
                ("pricing", "q-ucb", {"estimator": "shots", "batch": 0.05}),
                ("three-arms", "q-primal-dual", {"estimator": "canonical", "batch": 0.05}),
                ("three-arms", "clairvoyant", {"batch": 0.05}),
                ("portfolio", "q-threshold", {"batch": 0.05}),
                ("slate", "primal-dual", {"batch": 0.05}),
                ("portfolio", "kl-ucb", {}),
                ("pricing", "ts-ucb", {"batch": 0.05}),
            ]
        ),
    ],
)
@pytest.mark.slow
def test_strict_promotion_finds_nothing_to_refuse(problem, name, options):
    with jax.numpy_dtype_promotion("strict"):
        problem = qb.load(problem) if isinstance(problem, str) else problem
        run = jax.vmap(lambda key: qb.simulate(problem, qb.policy(name, **options), 100, key))
        assert jax.eval_shape(run, jax.random.split(jax.random.key(0))).regret.shape == (2,)


@pytest.mark.slow
def test_a_nan_that_is_an_answer_does_not_stop_the_debugger():
    with jax.debug_nans(True), jax.debug_infs(True):
        analysis = qb.analyze(qb.Problem.bernoulli([0.5, 0.5, 0.2]))
    assert analysis.opt_per_round == 0.5 and np.isnan(np.asarray(analysis.classical_floor))


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_an_old_style_key_of_another_generator_runs(generator):
    with jax.default_prng_impl(generator):
        old, new = (
            qb.simulate(COINS, POLICY, 200, key).pulls
            for key in (jax.random.PRNGKey(3), jax.random.key(3))
        )
    np.testing.assert_array_equal(old, new)


def test_a_policy_that_needs_plain_vmap_gets_one_warning_that_says_why():
    class Checked(Fixed):
        def select(self, state, key):
            arm = jax.random.randint(key, (), 0, 2)
            return qb.Action(eqx.error_if(arm, jnp.abs(arm) > 5, "no such arm")), state

    with pytest.warns(UserWarning, match=r"Checked uses `\w+` in `\w*error_if\w*`") as caught:
        runs = qb.sweep(COINS, Checked(), 20, 64, chunk_size=16)
    assert len(caught) == 1 and (runs.rounds == 20).all()

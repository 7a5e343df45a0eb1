import equinox as eqx
import jax
import pytest

import qbwk_jax as qb
from qbwk_jax._compiler.batched_loop import Batching
from qbwk_jax.base.settings import x64_scope
from qbwk_jax.simulation.job import prepare
from qbwk_jax.sweeps import programs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "name", "options"),
    [
        ("three-arms", "q-primal-dual", {"noise": 1e-3}),
        ("three-arms", "q-ucb", {"estimator": "canonical", "batch": 0.05}),
        ("three-arms", "q-two-phase", {"lp": "mirror-descent"}),
        ("pricing", "q-thompson", {"batch": 0.05}),
        ("pricing", "q-shots", {}),
    ],
)
def test_no_built_in_policy_falls_back_to_plain_vmap(monkeypatch, problem, name, options):
    """That gives the same runs, up to a hundred times as slowly, so no other test would tell."""
    monkeypatch.setattr(programs, "Compilation", lambda *_: None)
    job = prepare(qb.load(problem), qb.policy(name, **options), 1000)
    with x64_scope(job.wide):
        simulator, start = eqx.filter_eval_shape(programs.opening, job, None)
        built = programs.compile_program(simulator, start, 16, (jax.devices()[0],), Batching.NARROW)
    assert built.loop.batching is Batching.NARROW

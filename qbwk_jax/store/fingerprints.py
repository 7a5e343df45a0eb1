"""What a user's own policy computes, with every helper that it calls, as a digest."""

import hashlib
import re
from collections.abc import Hashable, Mapping
from typing import Any

import equinox as eqx
import jax

from qbwk_jax.base.settings import x64_enabled, x64_scope
from qbwk_jax.files.grids import Grid
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.simulator import Simulator
from qbwk_jax.store.layout import Cell
from qbwk_jax.sweeps.compiling import signature
from qbwk_jax.sweeps.identity import has_foreign_code

_HOST_ADDRESS = re.compile(r'(python_\w*callback\w*\(.*?backend_config = )"\d+"')


def fingerprints(grid: Grid, jobs: Mapping[Cell, Job]) -> dict[str, str]:
    """By label. A program can differ with the shape of the problem, so each shape is traced.

    The code of the built-in policies is covered by `corrections`.
    """
    shapes: dict[int, dict[Hashable, Job]] = {
        p: {} for p, entry in enumerate(grid.policies) if has_foreign_code(entry.policy)
    }
    for (_, p, _), job in jobs.items():
        if p in shapes:
            on_a_cpu = job.fitted_to("cpu")  # A store may move between back ends.
            shapes[p].setdefault(signature(on_a_cpu), on_a_cpu)
    return {
        grid.policies[p].label: hashlib.sha256(
            "".join(map(_program, distinct.values())).encode()
        ).hexdigest()
        for p, distinct in shapes.items()
    }


def _program(job: Job) -> str:
    """One seed's run in StableHLO, without the names that the user gave to functions."""
    arrays, static = eqx.partition(job, eqx.is_array)

    def run(arrays: Job, key: jax.Array) -> Any:
        simulator = Simulator.of(eqx.combine(arrays, static), None)
        loop = simulator.advance(simulator.start(), key).loop
        return jax.tree.leaves((loop.accounts, loop.info))

    with x64_scope(x64_enabled() or job.in_64_bits), jax.disable_jit(False):
        text = jax.jit(run).lower(arrays, jax.random.key(0, impl="threefry2x32")).as_text()
    names = {name: f"@{i}" for i, name in enumerate(re.findall(r"func private (@[^(]+)\(", text))}
    text = re.sub(r"@[^(\s]+", lambda found: names.get(found[0], found[0]), text)
    return _HOST_ADDRESS.sub(r"\1", text)

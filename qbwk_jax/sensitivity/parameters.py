"""A job's numbers as parameters: the part that each belongs to, and its smoothing step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbwk_jax.problems.log import Log
from qbwk_jax.problems.problem import origins, units
from qbwk_jax.sensitivity.settings import setting_floor
from qbwk_jax.simulation.job import Job

Scalar = Float[Array, ""]
_SETTING_STEP = 0.1


def leaf_paths(job: Job) -> list[tuple[str, ...]]:
    """The path of attribute names to each leaf of the job."""
    return [
        tuple(str(getattr(entry, "name", "")) for entry in path)
        for path, _ in jax.tree.leaves_with_path(job)
    ]


def part_of(job: Job, path: tuple[str, ...]) -> str:
    if path[0] == "policy":
        return "settings"
    if path[-1] == "budget_per_round":
        return "budgets"
    plain = "base" not in path and not isinstance(job.problem.outcomes, Log)
    return "probabilities" if plain and path[-1] in ("mean", "probabilities", "tilt") else "values"


def step_interval(
    job: Job, path: tuple[str, ...], leaf: Array, step: Scalar
) -> tuple[Array, Array]:
    """The two values between which smoothing takes a leaf's slope. Both stay valid."""
    if path[0] == "policy":
        return _setting_interval(job, path[-1], leaf)
    if path[-1] == "budget_per_round":
        return leaf * (1 - step), leaf * (1 + step)
    if path[-1] == "values":
        reach = step * units(job.problem)[:, None, None]
        free = (jnp.arange(len(leaf)) == 0) & (origins(job.problem) is not None)
        return jnp.maximum(
            leaf - reach, jnp.where(free, -jnp.inf, 0.0)[:, None, None]
        ), leaf + reach
    if path[-1] == "tilt":
        base = job.problem.outcomes.base  # type: ignore[attr-defined]
        spread = jnp.sqrt(jnp.diagonal(base.covariance()).T)
        most = 1 / (leaf.shape[0] * units(job.problem)[:, None])
        reach = jnp.where(spread > 0, jnp.minimum(step / jnp.maximum(spread, 1e-30), most), 0.0)
        return leaf - reach, leaf + reach
    reach = step * jnp.sqrt(jnp.maximum(leaf * (1 - leaf), step**2))
    return jnp.maximum(leaf - reach, 0), jnp.minimum(leaf + reach, 1)


def _setting_interval(job: Job, name: str, leaf: Array) -> tuple[Array, Array]:
    """A tenth of the setting either way. At 0, which may be its least value, a step up alone."""
    floor = setting_floor(job.policy, name)
    reach = _SETTING_STEP * jnp.abs(leaf - floor)
    if name == "failure":
        reach = jnp.minimum(reach, jnp.abs(1 - leaf) / 2)
    # Noise acts through the chance of a fault in a whole run, which can last the horizon.
    from_zero = _SETTING_STEP / (job.horizon.astype(float) if name == "noise" else 2.0)
    return leaf - reach, leaf + jnp.where(leaf == floor, from_zero, reach)

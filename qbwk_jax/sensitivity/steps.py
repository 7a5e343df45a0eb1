"""How far smoothing moves each parameter."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qbwk_jax.base.modules import overrides
from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.problems.kinds import SOFT, among
from qbwk_jax.problems.ranging import ranges
from qbwk_jax.problems.scales import units
from qbwk_jax.sensitivity.parameters import Path, leaf_paths, with_leaves
from qbwk_jax.sensitivity.settings import setting_floor
from qbwk_jax.simulation.job import Job

Values = Float[Array, " *shape"]
_SHARE = 0.15  # Of the way to the LP's nearest kink.
_LEAST, _MOST = 0.02, 0.1  # Of the step that the horizon allows.


class Step(NamedTuple):
    """A leaf moves by `reach` either way, as far as it stays between `least` and `most`."""

    centre: Values
    reach: Values
    least: Values | float = -jnp.inf
    most: Values | float = jnp.inf
    spans_a_kink: Bool[Array, " *shape"] | bool = False

    def ends(self, times: float) -> tuple[Values, Values]:
        return (
            jnp.maximum(self.centre - times * self.reach, self.least),
            jnp.minimum(self.centre + times * self.reach, self.most),
        )


def steps_of(job: Job, chosen: Sequence[int], step: float | None) -> dict[int, Step]:
    """For each chosen leaf. A `step` that is given holds for the problem's numbers."""
    leaves, paths, steps = jax.tree.leaves(job), leaf_paths(job), {}
    usual = jnp.clip(2 / jnp.sqrt(job.horizon.astype(float)), _LEAST, _MOST)
    for index in chosen:
        leaf, path = leaves[index], paths[index]
        if path[0] != "problem":
            steps[index] = _of_setting(job, path, leaf)
            continue
        own = _of_problem(job, path, leaf, usual if step is None else jnp.asarray(step))
        room, together = _room(job, index)
        if step is None:
            resolved = 32 * jnp.finfo(leaf.dtype).eps * jnp.abs(leaf)
            own = own._replace(
                reach=jnp.minimum(own.reach, jnp.maximum(_SHARE * room / together, resolved))
            )
        steps[index] = own._replace(spans_a_kink=own.reach > room)
    return steps


def _room(job: Job, index: int) -> tuple[Values, float]:
    """How far each entry can move before OPT has a kink, and how many move one mean, as a root."""
    leaf, free = jax.tree.leaves(job)[index], ranges(job.problem)
    if leaf_paths(job)[index][-1] == "budget_per_round":
        return free.budgets, 1.0
    if leaf_paths(job)[index][-1] == "context_weights":  # More rounds of a kind take more budget.
        dearest = jnp.abs(job.problem.mean_cost).max(axis=2)
        room = ratio(free.budgets[:, None], dearest, jnp.inf).min(axis=0, initial=jnp.inf)
        return room, leaf.size**0.5

    def totals(leaf: Values) -> Array:
        return with_leaves(job, {index: leaf}).problem.outcomes.means().sum(axis=1)

    # The last axis of every such leaf is the arm, and an entry moves only that arm's means.
    rates = jnp.abs(jax.jacrev(totals)(leaf))
    limits = free.means.reshape(len(rates), *[1] * (leaf.ndim - 1), -1)
    listed = leaf_paths(job)[index][-1] in ("probabilities", "values")
    return ratio(limits, rates, jnp.inf).min(axis=0), leaf.shape[-2] ** 0.5 if listed else 1.0


def _of_problem(job: Job, path: Path, leaf: Values, step: Float[Array, ""]) -> Step:
    unit = units(job.problem)
    if path[-1] == "budget_per_round":  # An infinite one stays so.
        soft = among(job.problem._kinds, *SOFT)  # It may be 0, or below.
        reach = jnp.where(jnp.isinf(leaf), 0.0, jnp.where(soft, unit[1:] / 2, leaf) * step)
        return Step(leaf, reach, jnp.where(soft, -jnp.inf, leaf * (1 - step) / 4))
    if path[-1] == "rate":
        return Step(leaf, step * jnp.sqrt(jnp.maximum(leaf, step**2)), 0.0)
    if path[-1] == "each":
        return Step(leaf, step * jnp.abs(leaf))
    if path[-1] == "context_weights":
        return Step(leaf, leaf * step, leaf * (1 - step) / 4)
    if path[-1] == "values":
        soft = np.broadcast_to(among(job.problem._kinds, *SOFT), len(leaf) - 1)
        free = np.append(job.problem._signed, soft)
        reach = jnp.broadcast_to(step * unit[:, None, None], leaf.shape)
        return Step(leaf, reach, jnp.where(free, -jnp.inf, 0.0)[:, None, None])
    if path[-1] == "tilt":
        base = job.problem.outcomes.base  # type: ignore[attr-defined]
        spread = jnp.sqrt(jnp.diagonal(base.covariance()).T)
        most = 1 / (leaf.shape[0] * unit[:, None])
        return Step(leaf, jnp.minimum(ratio(step, spread), most / 2), leaf - most, leaf + most)
    return Step(leaf, step * jnp.sqrt(jnp.maximum(leaf * (1 - leaf), step**2)), 0.0, 1.0)


def _of_setting(job: Job, path: Path, leaf: Values) -> Step:
    """Of the policy or the processor. At 0, which may be its least value, it only moves up."""
    name = path[-1]
    floor = setting_floor(job.policy, name)
    # Nobody knows how far a setting of the user's can move and stay valid.
    share = 0.1 if path[0] == "policy" and overrides(job.policy, "select") else 0.2
    reach = share * jnp.abs(leaf - floor)
    if name in ("failure", "noise", "readout"):
        reach = jnp.minimum(reach, jnp.abs((0.5 if name == "readout" else 1) - leaf) / 4)
    # Noise acts through the chance of a fault in a whole run, which can last the horizon.
    from_zero = 0.1 / job.horizon.astype(float) if name == "noise" else 0.05
    if path[0] == "faults" and name != "noise":  # Not every estimator can be given these.
        from_zero = 0.0
    at_floor = leaf == floor
    return Step(leaf, jnp.where(at_floor, from_zero, reach), jnp.where(at_floor, leaf, -jnp.inf))

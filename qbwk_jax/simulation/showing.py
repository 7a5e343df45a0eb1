"""What a policy is told of a problem before the first round."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from qbwk_jax.learners.setting import Setting
from qbwk_jax.problems.kinds import AVERAGE, FLOOR, WITHHOLDING, among
from qbwk_jax.problems.outcomes import Means, Support
from qbwk_jax.problems.problem import Problem, by_context, shown_contexts
from qbwk_jax.problems.relaxation import in_columns
from qbwk_jax.problems.samplers import sampler_of
from qbwk_jax.problems.scales import above, directed, finite_budget, origins, units


def setting_of(problem: Problem, horizon: Int[Array, ""], in_blocks: bool = False) -> Setting:
    unit, origin = directed(problem, units(problem)), origins(problem)
    if (support := problem.outcomes.support()) is not None:
        values = above(support.values, origin) * (1 / unit)[:, None, None]
        support = Support(jnp.minimum(values, 1.0), support.counts)
    arms, budget = by_context(problem, problem.outcomes.means()).shape[-1], finite_budget(problem)
    idle, limits = None if origin is None else -origin * (1 / unit), {}
    if problem._kinds:
        budget, limits = (
            above(budget, None if origin is None else origin[1:]),
            _limits(problem, idle),
        )
    if (per_sale := problem.outcomes.per_sale()) is not None:
        per_sale = per_sale[:, :arms] / unit[:, None]
    if problem.phased:  # They all list the same outcomes.
        support = jax.tree.map(lambda part: part[..., :arms], support)
    setting = Setting(
        arms,
        horizon,
        budget / unit[1:],
        binary=problem.outcomes.binary,
        support=support,
        break_even=idle[0] if idle is not None and problem._signed else None,
        in_blocks=in_blocks,
        **limits,
    )
    if not shown_contexts(problem):
        return setting.changed(sets=problem.sets, per_sale=per_sale)
    supports = jax.tree.map(functools.partial(in_columns, problem), support)
    contexts = {"context_chances": problem.context_chances, "available": problem.available}
    return setting.changed(**contexts, support=None, supports=supports)


def _limits(problem: Problem, idle: Array | None) -> dict[str, Any]:
    kinds = [AVERAGE if kind == FLOOR else kind for kind in problem.limits]
    found = {"limits": kinds, "idle_cost": None if idle is None else jnp.clip(idle[1:], 0, 1)}
    if not among(problem._kinds, *WITHHOLDING).any():
        return found
    largest = by_context(problem, _largest_by_arm(problem)[1:] / units(problem)[1:, None])
    return found | {
        "largest_cost": jnp.clip(largest.max(axis=1) if problem.phased else largest, 0, 1)
    }


def _largest_by_arm(problem: Problem) -> Means:
    """A table's list is public. Of other arms, a policy learns only which never cost anything."""
    if (support := problem.outcomes.support()) is None:
        costly = sampler_of(problem.outcomes, False).largest > 0
        return jnp.where(costly, units(problem)[:, None], 0.0)
    return jnp.where(support.listed[None], support.values, 0.0).max(axis=1)

"""Refuses limits that no plan can meet, and says how much can be met."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from qbwk_jax.base.errors import InputError, concrete
from qbwk_jax.numerics.arrays import matvec
from qbwk_jax.problems.kinds import AVERAGE, FLOOR, among
from qbwk_jax.problems.limited import plan_within
from qbwk_jax.problems.problem import Problem, anonymous
from qbwk_jax.problems.scales import finite_budget


def require_feasible(problem: Problem) -> None:
    """Traced numbers cannot be checked."""
    if problem._kinds is None or any(concrete(x) is None for x in jax.tree.leaves(problem)):
        return
    budget, floors = np.asarray(problem.budget_per_round), among(problem._kinds, FLOOR)
    signs = np.where(floors, -1, 1)
    if (signs * budget >= 0).all():  # To pass in every round meets them all.
        return
    with jax.ensure_compile_time_eval():
        is_feasible, reached = jax.device_get(_nearest(anonymous(problem)))
    if is_feasible:
        return
    missed = np.where(among(problem._kinds, AVERAGE, FLOOR), signs * (reached - budget), -np.inf)
    worst = int(missed.argmax())
    name = f"'{problem.resources[worst]}'" if problem.resources else f"resource {worst}"
    what, bound = ("floor", "most") if floors[worst] else ("average", "least")
    raise InputError(
        f"No plan meets the {what} of {budget[worst]:.6g} on {name}. The {bound} that can be met"
        f"{' beside the other limits' * (budget.size > 1)} is {reached[worst]:.6g} a round."
    )


@eqx.filter_jit
def _nearest(problem: Problem) -> tuple[Array, Array]:
    plan = plan_within(problem, problem.context_chances, finite_budget(problem))
    return plan.is_feasible, matvec(problem.outcomes.means()[1:], plan.shares)

"""Tune a policy's settings, or search for the problem that is hardest for it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, require_positive, unknown_name, whole_number
from qbwk_jax.learners.sampled_bounds import default_failure
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.numerics.randomness import derive, seed_key, typed
from qbwk_jax.numerics.tails import Tail, warn_if_heavy
from qbwk_jax.policies.options import IntervalPolicy
from qbwk_jax.policies.primal_dual import PrimalDual
from qbwk_jax.policies.protocol import Policy
from qbwk_jax.policies.two_phase import TwoPhase
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.problem import Problem, members
from qbwk_jax.problems.table import Table
from qbwk_jax.quantum.estimator import SMALLEST_FAILURE
from qbwk_jax.sensitivity.settings import setting_floor, tunable_settings
from qbwk_jax.sensitivity.smoothing import Leaves, regret_of, smoothed_samples
from qbwk_jax.simulation.job import Job, prepare

TARGETS = ("settings", "problem")
_REACH = 0.15  # The smoothing step, in logarithms of settings and of odds.
_FURTHEST = 4.0  # No coordinate moves further from its start.


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The outcome of `tune`. `before`, `after` and `change` come from seeds that tuning never saw.

    They are regrets, averaged over a family; with `against`, they are the regret saved on it.
    """

    policy: Policy
    problem: Problem  # The first of a family.
    settings: dict[str, float]
    initial_settings: dict[str, float]
    before: float
    after: float
    change_se: float
    history: list[float]
    voids_guarantee: bool  # The policy has a theorem, and the settings are not that theorem's.
    method: str = "smoothing"
    tails: tuple[Tail, Tail] | None = None  # Of the regret before and after; None with `against`.

    @property
    def change(self) -> float:
        return self.after - self.before


def _coordinate(policy: Policy, name: str, value: float) -> float:
    """The logarithm of what the setting scales. An interval's width follows ln(1 / failure)."""
    return math.log(-math.log(value) if name == "failure" else value - setting_floor(policy, name))


def _setting(policy: Policy, name: str, coordinate: Array) -> Array:
    if name == "failure":
        return jnp.maximum(jnp.exp(-jnp.exp(coordinate)), SMALLEST_FAILURE)
    return setting_floor(policy, name) + jnp.exp(coordinate)


def _with_explicit_failure(policy: Policy, horizon: int) -> Policy:
    if not isinstance(policy, IntervalPolicy) or policy.failure is not None:
        return policy
    default = default_failure(as_float(whole_number("horizon", horizon, 1, limits.HORIZON)))
    return eqx.tree_at(lambda tree: tree.failure, policy, default, is_leaf=lambda x: x is None)


def _with_settings(policy: Policy, names: Sequence[str], coordinates: Array) -> Policy:
    values = [_setting(policy, name, coordinates[index]) for index, name in enumerate(names)]
    return eqx.tree_at(lambda tree: [getattr(tree, name) for name in names], policy, values)


def _log_odds(problem: Problem) -> Array:
    if isinstance(problem.outcomes, Bernoulli):
        return jax.scipy.special.logit(jnp.clip(problem.outcomes.mean, 1e-4, 1 - 1e-4))
    if isinstance(problem.outcomes, Table):
        return jnp.log(jnp.maximum(problem.outcomes.probabilities, 1e-12))
    raise InputError(
        "Only a problem made wholly of Bernoulli arms, or wholly of tables, has probabilities to "
        "move."
    )


def _with_log_odds(problem: Problem, log_odds: Array) -> Problem:
    if isinstance(problem.outcomes, Bernoulli):
        return eqx.tree_at(lambda tree: tree.outcomes.mean, problem, jax.nn.sigmoid(log_odds))
    return eqx.tree_at(
        lambda tree: tree.outcomes.probabilities, problem, jax.nn.softmax(log_odds, axis=0)
    )


def tune(
    problem: Problem | Sequence[Problem],
    policy: Policy,
    horizon: int,
    key: PRNGKeyArray,
    *,
    over: str = "settings",
    settings: Sequence[str] | None = None,
    against: Policy | None = None,
    steps: int = 40,
    seeds: int = 128,
    fresh_seeds: int = 2048,
    learning_rate: float = 0.2,
    progress: Callable[[int, int], None] | None = None,
) -> Tuning:
    """Run Adam on smoothed gradients of the exact simulator, then measure on fresh seeds.

    Args:
        problem: one problem, or a family whose mean regret is to fall: a list, or a batch.
        policy: the starting point.
        horizon: T.
        key: for the tuning seeds and the fresh ones.
        over: `"settings"` lowers the regret. `"problem"` moves the arms' probabilities to raise it.
        settings: the names to tune; by default every positive float field that the policy uses.
        against: with `over="problem"`, raise the regret that `policy` saves on this one instead.
        steps: of the optimiser.
        seeds: pairs of runs for each step.
        fresh_seeds: for the final comparison, rounded up to a multiple of `seeds`.
        learning_rate: the first step size, in logarithms.
        progress: called with the steps done and their total.

    Returns:
        The tuned `policy` or `problem`, with `before`, `after`, `change_se` and `voids_guarantee`.
    """
    family = members(problem) if isinstance(problem, Problem) else list(problem)
    steps, key = whole_number("steps", steps, 1, 10**6), typed(key)
    seeds, fresh_seeds = (
        whole_number(name, n, 2, limits.SEEDS)
        for name, n in (("seeds", seeds), ("fresh_seeds", fresh_seeds))
    )
    require_positive("learning_rate", learning_rate)
    if over == "settings" and (settings is None or "failure" in settings):
        policy = _with_explicit_failure(policy, horizon)
    names, start = _starting_point(family, policy, over, settings, against)
    # Each term is a job and its weight in the figure that is reported.
    terms = [(prepare(member, policy, horizon), 1 / len(family)) for member in family]
    if against is not None:
        terms = [(prepare(family[0], against, horizon), 1.0), (terms[0][0], -1.0)]

    def samples(below: Array, above: Array, batch_key: PRNGKeyArray) -> tuple[Array, Array]:
        values, slope = jnp.zeros(seeds), jnp.zeros_like(start)
        for job, weight in terms:
            own_values, own_slope = _samples(job, names, below, above, batch_key, seeds)
            values, slope = values + weight * own_values, slope + weight * own_slope
        return values, slope

    optimiser = optax.adam(
        optax.cosine_decay_schedule(learning_rate, steps, alpha=0.1), b1=0.7, b2=0.9
    )
    point, state, history = start, optimiser.init(start), []
    for index in range(steps):
        values, slope = samples(point - _REACH, point + _REACH, derive(key, index, 0))
        update, state = optimiser.update(slope if over == "settings" else -slope, state)
        point = jnp.clip(point + update, start - _FURTHEST, start + _FURTHEST)
        history.append(float(values.mean()))
        if progress is not None:
            progress(index + 1, steps)

    # With no distance between its two corners, the same compiled batch is the exact simulator.
    batches = [derive(key, index, 1) for index in range(-(-fresh_seeds // seeds))]
    before, after = (
        jnp.concatenate([samples(at, at, batch)[0] for batch in batches]) for at in (start, point)
    )
    tuned = _with_settings(policy, names, point) if names else policy
    return Tuning(
        policy=tuned,
        problem=family[0] if names else _with_log_odds(family[0], point),
        settings=tunable_settings(tuned),
        initial_settings=tunable_settings(policy),
        before=float(before.mean()),
        after=float(after.mean()),
        change_se=float((after - before).std(ddof=1) / before.size**0.5),
        history=history,
        voids_guarantee=voids_guarantee(tuned, horizon),
        tails=None
        if against is not None
        else (Tail.of(before), warn_if_heavy("After tuning", after)),
    )


def voids_guarantee(policy: Policy, horizon: int) -> bool:
    """Narrower intervals no longer cover, and another step no longer balances the proof's terms."""
    if not isinstance(policy, PrimalDual | TwoPhase):
        return False
    laxer = policy.failure is not None and float(policy.failure) > 1.001 / horizon**2
    return (
        laxer
        or bool(policy.width < 1)
        or (isinstance(policy, PrimalDual) and bool(policy.step != 1))
    )


def _starting_point(
    family: list[Problem],
    policy: Policy,
    over: str,
    settings: Sequence[str] | None,
    against: Policy | None,
) -> tuple[tuple[str, ...], Array]:
    if over not in TARGETS:
        raise unknown_name("thing to tune", over, TARGETS)
    if not family or (over == "problem" and len(family) > 1):
        raise InputError(
            "Tuning the settings needs one problem or more, and moving a problem needs exactly one."
        )
    if over == "problem":
        return (), _log_odds(family[0])
    if against is not None:
        raise InputError(
            "A second policy to compare against applies only when the problem is moved."
        )
    current = tunable_settings(policy)
    names = tuple(current if settings is None else settings)
    for name in names:
        if name not in current:
            raise unknown_name("setting", name, current)
    if not names:
        raise InputError(f"{type(policy).__name__} has no setting to tune.")
    return names, as_float([_coordinate(policy, name, current[name]) for name in names])


@eqx.filter_jit
def _samples(
    job: Job, names: tuple[str, ...], below: Array, above: Array, key: PRNGKeyArray, seeds: int
) -> tuple[Float[Array, " seeds"], Array]:
    def objective(corner: Leaves, run_key: PRNGKeyArray) -> Float[Array, ""]:
        moved: dict[str, Any] = (
            {"policy": _with_settings(job.policy, names, corner[0])}
            if names
            else {"problem": _with_log_odds(job.problem, corner[0])}
        )
        return regret_of(dataclasses.replace(job, **moved), run_key)

    keys = jax.vmap(lambda index: seed_key(key, index))(jnp.arange(seeds))
    values, (slopes,) = smoothed_samples(objective, [below], [above], keys)
    return values, slopes.mean(axis=0)

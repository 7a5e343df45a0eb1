"""Tune or learn a policy, or search for the problem that is hardest for it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from qbwk_jax.base import features, limits
from qbwk_jax.base.errors import InputError, require_positive, unknown_name, whole_number
from qbwk_jax.numerics.randomness import derive, typed
from qbwk_jax.numerics.tails import Tail, warn_if_heavy
from qbwk_jax.policies.door import reports_log_probability
from qbwk_jax.policies.primal_dual import PrimalDual
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.policies.two_phase import TwoPhase
from qbwk_jax.problems.batches import members
from qbwk_jax.problems.kinds import warn_if_violable
from qbwk_jax.problems.problem import Problem, features_of
from qbwk_jax.quantum.faults import QPU
from qbwk_jax.sensitivity.coordinates import coordinates_of, log_odds_of, with_explicit_failure
from qbwk_jax.sensitivity.objectives import Family, Learnt, Smoothed, Term, regrets_at
from qbwk_jax.sensitivity.samples import POLICY_GRADIENT
from qbwk_jax.sensitivity.settings import float_settings, tunable_settings, with_array_settings
from qbwk_jax.simulation.job import Job, prepare
from qbwk_jax.simulation.world import IMPOSSIBLE_ACTION

TARGETS = ("settings", "problem")


class _Usual(NamedTuple):
    steps: int
    learning_rate: float
    memory: tuple[float, float]  # Adam's two rates of decay.


_USUAL = {"smoothing": _Usual(40, 0.2, (0.7, 0.9)), POLICY_GRADIENT: _Usual(400, 0.02, (0.9, 0.99))}


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The outcome of `tune`. `before`, `after` and `change` come from seeds that tuning never saw.

    They are regrets, averaged over a family; with `against`, they are the regret saved on it.
    """

    policy: BasePolicy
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


def tune(
    problem: Problem | Sequence[Problem] | Family,
    policy: BasePolicy,
    horizon: int,
    key: PRNGKeyArray,
    *,
    over: str = "settings",
    settings: Sequence[str] | None = None,
    against: BasePolicy | None = None,
    steps: int | None = None,
    seeds: int = 128,
    fresh_seeds: int = 2048,
    learning_rate: float | None = None,
    optimiser: optax.GradientTransformation | None = None,
    method: str | None = None,
    qpu: QPU | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Tuning:
    """Follow the gradient of the exact simulator's regret, then measure on fresh seeds.

    Args:
        problem: one problem, or a family whose mean regret is to fall. That is a list, a batch, or
            a function that JAX can trace, from a key to a random problem. A function gives fresh
            problems in every step, and for the final comparison.
        policy: the starting point.
        horizon: T.
        key: for the tuning seeds and the fresh ones.
        over: `"settings"` lowers the regret. `"problem"` moves the arms' probabilities to raise it.
        settings: the fields to tune. By default smoothing takes every positive float that the
            policy uses, and the policy gradient takes every array of floats.
        against: with `over="problem"`, raise the regret that `policy` saves on this one instead.
        steps: of the optimiser; by default 40, or 400 with the policy gradient.
        seeds: for each step and each member of a list: pairs of runs, or with the policy gradient
            single runs.
        fresh_seeds: for the final comparison, rounded up to a multiple of `seeds`.
        learning_rate: Adam's first step size. By default it is 0.2 in logarithms, or with the
            policy gradient 0.02 in the parameters themselves.
        optimiser: any Optax optimiser that needs no line search, in place of Adam.
        method: `"smoothing"` or `"policy-gradient"`. The second is the default for a policy that
            has a `log_probability` and plays in rounds.
        qpu: as for `simulate`.
        progress: called with the steps done and their total.

    Returns:
        The tuned `policy` or `problem`, with `before`, `after`, `change_se` and `voids_guarantee`.
    """
    key, family = typed(key), problem if callable(problem) else None
    listed = _listed(problem, key)
    _require_target(over, len(listed), family, against)
    features.require_together(features.GRADIENTS, *(x for own in listed for x in features_of(own)))
    warn_if_violable(tuple(kind for own in listed for kind in own.limits), "Tuning")
    seeds, fresh_seeds = (
        whole_number(name, n, 2, limits.SEEDS)
        for name, n in (("seeds", seeds), ("fresh_seeds", fresh_seeds))
    )
    method = _method(method, prepare(listed[0], policy, horizon), over)
    if method == "smoothing" and over == "settings" and (settings is None or "failure" in settings):
        policy = with_explicit_failure(policy, horizon)
    steps = whole_number("steps", _USUAL[method].steps if steps is None else steps, 1, 10**6)
    descent = _optimiser(optimiser, learning_rate, steps, _USUAL[method])

    jobs = [prepare(member, policy, horizon, qpu=qpu) for member in listed]
    space: Any
    if method == POLICY_GRADIENT:
        jobs = [with_array_settings(job) for job in jobs]
        space = Learnt.of(jobs[0], settings)
    elif over == "problem":
        space = Smoothed(log_odds_of(listed[0]), ())
    else:
        names, start = coordinates_of(policy, settings)
        space = Smoothed(start, names)
    terms = [Term(job, 1 / len(jobs), family) for job in jobs]
    if against is not None:
        terms = [
            Term(prepare(listed[0], against, horizon, qpu=qpu), 1.0, None),
            Term(jobs[0], -1.0, None),
        ]

    def total(of_term: Callable[..., Any], *arguments: Any) -> Any:
        def weighted(*parts: Array) -> Array:
            return sum(
                (term.weight * x for term, x in zip(terms, parts, strict=True)), jnp.zeros(())
            )

        return jax.tree.map(
            weighted, *(of_term(term._replace(weight=1.0), *arguments) for term in terms)
        )

    point, history = space.start, []
    state, sign = descent.init(point), 1.0 if over == "settings" else -1.0
    for index in range(steps):
        value, slope = total(space.slope, point, derive(key, index, 0), seeds)
        _require_finite(value, slope, index)
        point, state = _step(descent, state, point, value, slope, sign)
        point = space.confined(point)
        history.append(float(value))
        if progress is not None:
            progress(index + 1, steps)

    batches = [derive(key, index, 1) for index in range(-(-fresh_seeds // seeds))]
    before, after = (
        jnp.concatenate(
            [total(functools.partial(regrets_at, space), at, batch, seeds) for batch in batches]
        )
        for at in (space.start, point)
    )
    moved = space.placed(jobs[0], point)
    tuned = moved.policy if over == "settings" else policy
    shown = tunable_settings if method == "smoothing" else float_settings
    return Tuning(
        policy=tuned,
        problem=listed[0]
        if over == "settings"
        else dataclasses.replace(moved.problem, labels=listed[0].labels),
        settings=shown(tuned),
        initial_settings=shown(policy),
        before=float(before.mean()),
        after=float(after.mean()),
        change_se=float((after - before).std(ddof=1) / before.size**0.5),
        history=history,
        voids_guarantee=voids_guarantee(tuned, horizon),
        method=method,
        tails=None
        if against is not None
        else (Tail.of(before), warn_if_heavy("After tuning", after)),
    )


def voids_guarantee(policy: BasePolicy, horizon: int) -> bool:
    """Narrower intervals no longer cover, and another step no longer balances the proof's terms."""
    if not isinstance(policy, PrimalDual | TwoPhase):
        return False
    laxer = policy.failure is not None and float(policy.failure) > 1.001 / horizon**2
    return (
        laxer
        or bool(policy.width < 1)
        or (isinstance(policy, PrimalDual) and bool(policy.step != 1))
    )


def _listed(problem: Problem | Sequence[Problem] | Family, key: PRNGKeyArray) -> list[Problem]:
    """Of a function, one member, which shows the shape of all."""
    if callable(problem):
        return [problem(derive(key, 0, 2))]
    return members(problem) if isinstance(problem, Problem) else list(problem)


def _require_target(
    over: str, problems: int, family: Family | None, against: BasePolicy | None
) -> None:
    if over not in TARGETS:
        raise unknown_name("thing to tune", over, TARGETS)
    if not problems or (over == "problem" and (problems > 1 or family is not None)):
        raise InputError(
            "Tuning the settings needs one problem or more, and moving a problem needs exactly one."
        )
    if over == "settings" and against is not None:
        raise InputError(
            "A second policy to compare against applies only when the problem is moved."
        )


def _method(asked: str | None, job: Job, over: str) -> str:
    if asked is not None and asked not in _USUAL:
        raise unknown_name("method", asked, _USUAL)
    possible = over == "settings" and job.batch is None and reports_log_probability(job.policy)
    if asked == POLICY_GRADIENT and not possible:
        raise InputError(
            "The policy gradient moves the parameters of a policy that plays in rounds, and has "
            "log_probability(state, action) in the class that defines select."
        )
    return asked or (POLICY_GRADIENT if possible else "smoothing")


def _optimiser(given: Any, learning_rate: float | None, steps: int, usual: _Usual) -> Any:
    if given is None:
        rate = usual.learning_rate if learning_rate is None else learning_rate
        require_positive("learning_rate", rate)
        given = optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=0.1), *usual.memory)
    elif not isinstance(given, optax.GradientTransformation):
        raise InputError(
            f"optimiser must be one of Optax, such as optax.adam(0.01), not {given!r}."
        )
    elif learning_rate is not None:
        raise InputError(
            "Give learning_rate or optimiser, not both: an optimiser has its own rate."
        )
    return optax.with_extra_args_support(given)


@eqx.filter_jit
def _step(descent: Any, state: Any, point: Any, value: Array, slope: Any, sign: float) -> Any:
    try:
        downhill = jax.tree.map(lambda x: sign * x, slope)
        update, state = descent.update(downhill, state, point, value=sign * value)
    except TypeError as error:
        raise InputError(
            "This optimiser needs more than the value and the gradient. A line search is of no "
            f"use on a noisy regret. It said: {error}"
        ) from error
    return optax.apply_updates(point, update), state


def _require_finite(value: Array, slope: Any, index: int) -> None:
    if not np.isfinite(value):
        raise InputError(f"In step {index + 1} of tuning the regret is NaN. {IMPOSSIBLE_ACTION}")
    if not all(np.isfinite(part).all() for part in jax.tree.leaves(slope)):
        raise InputError(
            f"In step {index + 1} of tuning the gradient is not finite. Look for a logarithm, a "
            "root or a division at 0 in the policy, or lower the learning rate."
        )

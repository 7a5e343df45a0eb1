"""The expected regret as a differentiable function, and its gradient with standard errors."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, require, unknown_name, whole_number
from qbwk_jax.base.randomness import derive, seed_key, typed, uniform
from qbwk_jax.policies.protocol import Policy
from qbwk_jax.problems.outcomes import Log
from qbwk_jax.problems.problem import Problem, units
from qbwk_jax.sensitivity.score import score_samples
from qbwk_jax.sensitivity.settings import setting_floor, with_array_settings
from qbwk_jax.sensitivity.smoothing import regret_of, smoothed_samples
from qbwk_jax.simulation.coherent import Registers
from qbwk_jax.simulation.engine import Job, informed, prepare

Scalar = Float[Array, ""]
METHODS = ("score", "smoothing")
PARTS = ("probabilities", "budgets", "settings")
_SETTING_STEP = 0.1
_SETTINGS_SHARE = 0.25  # Of the seeds, where the problem is smoothed too.


class Gradient(eqx.Module):
    """The expected regret and its gradient, each with its standard error.

    `problem` and `policy` are shaped like the arguments, with None where no derivative was taken.
    `methods` says which estimator gave each part. An infinite standard error marks a probability
    of 0 or 1, about which the score says nothing: use `method="smoothing"` there. It also marks a
    setting whose step changed no run.
    """

    regret: Scalar
    regret_se: Scalar
    problem: Problem
    problem_se: Problem
    policy: Policy
    policy_se: Policy
    methods: dict[str, str] = eqx.field(static=True)


@dataclasses.dataclass(frozen=True)
class _Request:
    seeds: int
    method: str
    step: float | None


def expected_regret(
    problem: Problem,
    policy: Policy,
    horizon: ArrayLike,
    key: PRNGKeyArray,
    seeds: int = 1024,
    *,
    method: str = "score",
    step: float | None = None,
    charge: str = "sample",
) -> Scalar:
    """The mean regret over `seeds` runs, as a function that `jax.grad` can differentiate.

    The gradient in the arms' probabilities is by the score function, which is unbiased, unless
    `method="smoothing"`, which is less noisy at long horizons. Budgets, outcome values and policy
    settings, which no likelihood sees, always go by smoothing. `step` is its step: in standard
    deviations of a coin, and as a share of a budget. The default is 2/√T, and at most 0.1.
    """
    job, request = _checked(problem, policy, horizon, seeds, method, step, charge)
    return _expected_regret(job, typed(key), request)


def regret_gradient(
    problem: Problem,
    policy: Policy,
    horizon: ArrayLike,
    key: PRNGKeyArray,
    seeds: int = 1024,
    *,
    parts: Sequence[str] = ("probabilities",),
    method: str = "score",
    step: float | None = None,
    charge: str = "sample",
) -> Gradient:
    """The gradient that `expected_regret` gives, with the standard error of each entry.

    `parts` chooses among `"probabilities"`, `"budgets"` and `"settings"`.
    """
    for part in parts:
        if part not in PARTS:
            raise unknown_name("part", part, PARTS)
    job, request = _checked(
        problem,
        policy,
        horizon,
        whole_number("seeds", seeds, 2, limits.SEEDS),
        method,
        step,
        charge,
    )
    if "settings" in parts:
        job = with_array_settings(job)
    (regret, regret_se), mean, error = _gradient_with_errors(job, typed(key), request, tuple(parts))
    named = [dataclasses.replace(tree.problem, labels=problem.labels) for tree in (mean, error)]
    methods = {
        part: _method(job, request) if part == "probabilities" else "smoothing" for part in parts
    }
    return Gradient(regret, regret_se, named[0], named[1], mean.policy, error.policy, methods)


def _checked(
    problem: Problem,
    policy: Policy,
    horizon: ArrayLike,
    seeds: int,
    method: str,
    step: float | None,
    charge: str,
) -> tuple[Job, _Request]:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if step is not None:
        require("step", step, lambda x: (x > 0) & (x < 1), "between 0 and 1")
    # Both back ends have one distribution, and only the law has a likelihood.
    job = dataclasses.replace(
        prepare(problem, policy, horizon, charge=charge), registers=Registers()
    )
    return job, _Request(whole_number("seeds", seeds, 1, limits.SEEDS), method, step)


def _method(job: Job, request: _Request) -> str:
    """No likelihood sees the effect of means that are charged, or told to the policy."""
    unseen = job.charge == "mean" or informed(job.policy, job.problem) is not job.policy
    return "smoothing" if unseen else request.method


def _names(job: Job) -> list[tuple[str, ...]]:
    """The path of attribute names to each leaf of the job."""
    return [
        tuple(str(getattr(entry, "name", "")) for entry in path)
        for path, _ in jax.tree.leaves_with_path(job)
    ]


def _part(job: Job, path: tuple[str, ...]) -> str:
    if path[0] == "policy":
        return "settings"
    if path[-1] == "budget_per_round":
        return "budgets"
    plain = "base" not in path and not isinstance(job.problem.outcomes, Log)
    return "probabilities" if plain and path[-1] in ("mean", "probabilities", "tilt") else "values"


def _interval(job: Job, path: tuple[str, ...], leaf: Array, step: Scalar) -> tuple[Array, Array]:
    """The two values between which smoothing takes a leaf's slope. Both stay valid."""
    if path[0] == "policy":
        return _setting_interval(job, path[-1], leaf)
    if path[-1] == "budget_per_round":
        return leaf * (1 - step), leaf * (1 + step)
    if path[-1] == "values":
        reach = step * units(job.problem)[:, None, None]
        return jnp.maximum(leaf - reach, 0), leaf + reach
    if path[-1] == "tilt":
        base = job.problem.outcomes.base  # type: ignore[attr-defined]
        spread = jnp.sqrt(jnp.diagonal(base.covariance()).T)
        most = 1 / (leaf.shape[0] * jnp.maximum(base.largest(), 1e-30)[:, None])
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


def _samples(
    job: Job, key: PRNGKeyArray, request: _Request, chosen: list[int]
) -> tuple[Array, dict[int, Array]]:
    """Each seed's regret, and its estimate of the gradient in each chosen leaf."""
    (leaves, structure), paths = jax.tree.flatten(job), _names(job)
    keys = jax.vmap(lambda index: seed_key(key, index))(jnp.arange(request.seeds))
    if isinstance(job.problem.outcomes, Log) and any(
        _part(job, paths[i]) == "values" for i in chosen
    ):
        raise InputError(
            "A log's rows have no probabilities to differentiate in. `qbwk sensitivity` "
            "reweights them."
        )
    scored = [
        i
        for i in chosen
        if _part(job, paths[i]) == "probabilities" and _method(job, request) == "score"
    ]
    smoothed = [i for i in chosen if i not in scored]
    gradients: dict[int, Array] = {}
    if scored:
        wanted = jax.tree.unflatten(
            structure, [i in scored for i in range(len(leaves))]
        ).problem.outcomes
        regrets, slopes = score_samples(job, keys, wanted)
        gradients.update(zip(scored, jax.tree.leaves(slopes), strict=True))
    else:
        regrets = jax.vmap(functools.partial(regret_of, job))(keys)
    if smoothed:
        gradients |= _smoothed(job, keys, request.step, smoothed)
    return regrets, gradients


def _smoothed(
    job: Job, keys: PRNGKeyArray, step: float | None, chosen: list[int]
) -> dict[int, Array]:
    """Each seed moves either the settings or the problem.

    Settings take long steps, and moved together they would blur the problem's slopes.
    """
    (leaves, structure), paths = jax.tree.flatten(job), _names(job)
    default = jnp.minimum(2 / jnp.sqrt(job.horizon.astype(float)), 0.1)
    reach = default if step is None else jnp.asarray(step)
    below, above = zip(*(_interval(job, paths[i], leaves[i], reach) for i in chosen), strict=True)
    is_setting = {i: paths[i][0] == "policy" for i in chosen}
    share = _SETTINGS_SHARE if len(set(is_setting.values())) > 1 else float(is_setting[chosen[0]])

    def moves(index: int, key: PRNGKeyArray) -> Array:
        return (uniform(derive(key, 0, 8)) < share) == is_setting[index]

    def objective(corner: Sequence[Array], key: PRNGKeyArray) -> Scalar:
        moved = list(leaves)
        for index, value in zip(chosen, corner, strict=True):
            moved[index] = jnp.where(moves(index, key), value, leaves[index])
        return regret_of(jax.tree.unflatten(structure, moved), key)

    def weighted(index: int, slopes: Array) -> Array:
        chance = share if is_setting[index] else 1 - share
        return jax.vmap(lambda key, slope: jnp.where(moves(index, key), slope / chance, 0.0))(
            keys, slopes
        )

    slopes = smoothed_samples(objective, below, above, keys)[1]
    return {index: weighted(index, slope) for index, slope in zip(chosen, slopes, strict=True)}


@eqx.filter_jit
def _expected_regret(job: Job, key: PRNGKeyArray, request: _Request) -> Scalar:
    leaves, structure = jax.tree.flatten(job)
    arrays = [index for index, leaf in enumerate(leaves) if eqx.is_array(leaf)]

    def rebuilt(values: Sequence[Array]) -> Job:
        given = dict(zip(arrays, values, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    @jax.custom_jvp
    def mean_regret(key: PRNGKeyArray, *values: Array) -> Scalar:
        return _samples(rebuilt(values), key, request, [])[0].mean()

    def tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
        changes = {
            i: change for i, change in zip(arrays, tangents[1:], strict=True)
            if not isinstance(change, SymbolicZero) and eqx.is_inexact_array(leaves[i])
        }  # fmt: skip
        regrets, gradients = _samples(rebuilt(primals[1:]), primals[0], request, list(changes))
        slopes = ((gradients[i].mean(axis=0) * change).sum() for i, change in changes.items())
        return regrets.mean(), sum(slopes, jnp.zeros(()))

    mean_regret.defjvp(tangent, symbolic_zeros=True)
    return mean_regret(key, *(leaves[index] for index in arrays))


@eqx.filter_jit
def _gradient_with_errors(
    job: Job, key: PRNGKeyArray, request: _Request, parts: tuple[str, ...]
) -> tuple[tuple[Scalar, Scalar], Job, Job]:
    (leaves, structure), paths = jax.tree.flatten(job), _names(job)
    chosen = [
        i
        for i, leaf in enumerate(leaves)
        if eqx.is_inexact_array(leaf) and _part(job, paths[i]) in parts
    ]
    if not chosen:
        raise InputError(
            f"This problem and policy have no {' or '.join(parts)} to differentiate in."
        )
    regrets, gradients = _samples(job, key, request, chosen)

    def standard_error(samples: Array) -> Array:
        return samples.std(axis=0, ddof=1) / request.seeds**0.5

    errors = {i: standard_error(samples) for i, samples in gradients.items()}
    for i in chosen:
        if (
            paths[i][-1] in ("mean", "probabilities")
            and paths[i][0] == "problem"
            and _method(job, request) == "score"
        ):
            certain = (leaves[i] == 0) | ((leaves[i] == 1) & (paths[i][-1] == "mean"))
            errors[i] = jnp.where(certain, jnp.inf, errors[i])
        if paths[i][0] == "policy":  # A step that moved no run at all says nothing of the slope.
            errors[i] = jnp.where((gradients[i] == 0).all(axis=0), jnp.inf, errors[i])
    means = {i: samples.mean(axis=0) for i, samples in gradients.items()}
    trees = (
        jax.tree.unflatten(structure, [part.get(i) for i in range(len(leaves))])
        for part in (means, errors)
    )
    return (regrets.mean(), standard_error(regrets)), next(trees), next(trees)

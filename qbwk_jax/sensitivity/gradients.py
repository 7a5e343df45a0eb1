"""The expected regret as a differentiable function, and its gradient with standard errors."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base import display, limits
from qbwk_jax.base.errors import InputError, require, unknown_name, whole_number
from qbwk_jax.base.modules import Module
from qbwk_jax.numerics.randomness import typed
from qbwk_jax.policies.protocol import Policy
from qbwk_jax.problems.problem import Problem
from qbwk_jax.sensitivity.parameters import leaf_paths, part_of
from qbwk_jax.sensitivity.samples import Request, gradient_samples, method_of
from qbwk_jax.sensitivity.settings import with_array_settings
from qbwk_jax.simulation.coherent import Registers
from qbwk_jax.simulation.job import Job, prepare

Scalar = Float[Array, ""]
METHODS = ("score", "smoothing")
PARTS = ("probabilities", "budgets", "settings")


class Gradient(Module):
    """The expected regret and its gradient, each with its standard error.

    `problem` and `policy` are shaped like the arguments, with None where no derivative was taken.
    `regrets` has each run's own, to show the tail behind the mean.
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
    regrets: Float[Array, " seeds"] = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        fields = {"regret": self.regret, "regret_se": self.regret_se}
        for part in ("problem", "policy"):
            slopes = jax.tree.leaves_with_path(getattr(self, part))
            errors = jax.tree.leaves(getattr(self, f"{part}_se"))
            for (path, slope), error in zip(slopes, errors, strict=True):
                place = jax.tree_util.keystr(path)
                fields |= {f"{part}{place}": slope, f"{part}_se{place}": error}
        return display.call("Gradient", fields | {"methods": self.methods})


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
    """The mean regret, as a function that `jax.grad` can differentiate.

    Budgets, outcome values and policy settings, which no likelihood sees, go by smoothing.

    Args:
        problem: the truth, which a policy never sees.
        policy: a built-in one or your own.
        horizon: T.
        key: the root of the runs' keys.
        seeds: the number of runs.
        method: for the arms' probabilities: `"score"`, which is unbiased, or `"smoothing"`, which
            is less noisy at long horizons.
        step: of smoothing, in standard deviations of a coin and as a share of a budget. The
            default is 2/√T, at most 0.1 and, in blocks, at least 0.002.
        charge: as for `simulate`.

    Returns:
        The mean over the runs.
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

    Args:
        problem: the truth, which a policy never sees.
        policy: a built-in one or your own.
        horizon: T.
        key: the root of the runs' keys.
        seeds: the number of runs.
        parts: any of `"probabilities"`, `"budgets"` and `"settings"`.
        method: as for `expected_regret`.
        step: likewise.
        charge: as for `simulate`.

    Returns:
        `regret`, and its gradient as `problem` and `policy`, which are shaped like the arguments.
        Each has a twin that ends in `_se`, and `methods` says which estimator gave each part.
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
    (regret, regret_se, regrets), mean, error = _gradient_with_errors(
        job, typed(key), request, tuple(parts)
    )
    named = [dataclasses.replace(tree.problem, labels=problem.labels) for tree in (mean, error)]
    methods = {
        part: method_of(job, request) if part == "probabilities" else "smoothing" for part in parts
    }
    return Gradient(
        regret, regret_se, named[0], named[1], mean.policy, error.policy, methods, regrets
    )


def _checked(
    problem: Problem,
    policy: Policy,
    horizon: ArrayLike,
    seeds: int,
    method: str,
    step: float | None,
    charge: str,
) -> tuple[Job, Request]:
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if step is not None:
        require("step", step, lambda x: (x > 0) & (x < 1), "between 0 and 1")
    # Both back ends have one distribution, and only the law has a likelihood.
    job = dataclasses.replace(
        prepare(problem, policy, horizon, charge=charge), registers=Registers()
    )
    return job, Request(whole_number("seeds", seeds, 1, limits.SEEDS), method, step)


@eqx.filter_jit
def _expected_regret(job: Job, key: PRNGKeyArray, request: Request) -> Scalar:
    leaves, structure = jax.tree.flatten(job)
    arrays = [index for index, leaf in enumerate(leaves) if eqx.is_array(leaf)]

    def rebuilt(values: Sequence[Array]) -> Job:
        given = dict(zip(arrays, values, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    @jax.custom_jvp
    def mean_regret(key: PRNGKeyArray, *values: Array) -> Scalar:
        return gradient_samples(rebuilt(values), key, request, [])[0].mean()

    def tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
        changes = {
            i: change for i, change in zip(arrays, tangents[1:], strict=True)
            if not isinstance(change, SymbolicZero) and eqx.is_inexact_array(leaves[i])
        }  # fmt: skip
        regrets, gradients = gradient_samples(
            rebuilt(primals[1:]), primals[0], request, list(changes)
        )
        slopes = ((gradients[i].mean(axis=0) * change).sum() for i, change in changes.items())
        return regrets.mean(), sum(slopes, jnp.zeros(()))

    mean_regret.defjvp(tangent, symbolic_zeros=True)
    return mean_regret(key, *(leaves[index] for index in arrays))


@eqx.filter_jit
def _gradient_with_errors(
    job: Job, key: PRNGKeyArray, request: Request, parts: tuple[str, ...]
) -> tuple[tuple[Scalar, Scalar, Array], Job, Job]:
    (leaves, structure), paths = jax.tree.flatten(job), leaf_paths(job)
    chosen = [
        i
        for i, leaf in enumerate(leaves)
        if eqx.is_inexact_array(leaf) and part_of(job, paths[i]) in parts
    ]
    if not chosen:
        raise InputError(
            f"This problem and policy have no {' or '.join(parts)} to differentiate in."
        )
    regrets, gradients = gradient_samples(job, key, request, chosen)

    def standard_error(samples: Array) -> Array:
        return samples.std(axis=0, ddof=1) / request.seeds**0.5

    errors = {i: standard_error(samples) for i, samples in gradients.items()}
    for i in chosen:
        if (
            paths[i][-1] in ("mean", "probabilities")
            and paths[i][0] == "problem"
            and method_of(job, request) == "score"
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
    return (regrets.mean(), standard_error(regrets), regrets), next(trees), next(trees)

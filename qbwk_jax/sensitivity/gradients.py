"""The expected regret as a differentiable function, and its gradient with standard errors."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base import display, features, limits
from qbwk_jax.base.errors import InputError, unknown_name, whole_number
from qbwk_jax.base.modules import Module
from qbwk_jax.numerics.randomness import typed
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.problems.problem import Problem, features_of
from qbwk_jax.quantum.faults import QPU, Faults
from qbwk_jax.sensitivity.evidence import Evidence, Slope
from qbwk_jax.sensitivity.parameters import leaf_paths, part_of, with_leaves
from qbwk_jax.sensitivity.samples import Request, gather, method_of
from qbwk_jax.sensitivity.settings import with_array_settings
from qbwk_jax.simulation.coherent import Registers
from qbwk_jax.simulation.job import Job, prepare

Scalar = Float[Array, ""]
PARTS = ("probabilities", "budgets", "settings", "qpu", "contexts")


class Gradient(Module):
    """The expected regret and its gradient, each with its standard error.

    `problem`, `policy` and `qpu` are shaped like the arguments, with None where no derivative was
    taken. `regrets` has each run's own, to show the tail behind the mean. `methods` says which
    estimator gave each part.

    An error takes in smoothing's bias, as two steps show it. An infinite one marks a slope that
    is not to be trusted: the score's at a probability of 0 or 1, one whose `step` spans a kink of
    the LP, and that of a setting or a fault which changed no run.
    """

    regret: Scalar
    regret_se: Scalar
    problem: Problem
    problem_se: Problem
    policy: BasePolicy
    policy_se: BasePolicy
    methods: dict[str, str] = eqx.field(static=True)
    regrets: Float[Array, " seeds"] = None  # type: ignore[assignment]
    qpu: QPU | None = None
    qpu_se: QPU | None = None

    def __repr__(self) -> str:
        fields = {"regret": self.regret, "regret_se": self.regret_se}
        for part in ("problem", "policy", "qpu"):
            slopes = jax.tree.leaves_with_path(getattr(self, part))
            errors = jax.tree.leaves(getattr(self, f"{part}_se"))
            for (path, slope), error in zip(slopes, errors, strict=True):
                place = jax.tree_util.keystr(path)
                fields |= {f"{part}{place}": slope, f"{part}_se{place}": error}
        return display.call("Gradient", fields | {"methods": self.methods})


def expected_regret(
    problem: Problem,
    policy: BasePolicy,
    horizon: ArrayLike,
    key: PRNGKeyArray,
    seeds: int = 1024,
    *,
    method: str | None = None,
    step: float | None = None,
    charge: str = "sample",
    qpu: QPU | None = None,
    delay: int = 0,
) -> Scalar:
    """The mean regret, as a function that `jax.grad` can differentiate.

    Budgets, outcome values, settings and a processor's faults go by smoothing. The parameters of a
    policy that has a `log_probability` go by the policy gradient, which is unbiased. That needs a
    horizon that is not traced, and a run in rounds.

    Args:
        problem: the truth, which a policy never sees.
        policy: a built-in one or your own.
        horizon: T.
        key: the root of the runs' keys.
        seeds: the number of runs.
        method: for the arms' probabilities: `"score"`, which is unbiased, `"smoothing"`, which is
            less noisy at long horizons, or `"blend"`, which weighs the two by their measured
            errors. The default is the score up to T = 1,000, and the blend beyond. `"smoothing"`
            also takes the place of a policy gradient.
        step: of smoothing, in standard deviations of a coin and as a share of a budget. By default
            each number has its own, which follows the horizon and the problem's gaps.
        charge: as for `simulate`.
        qpu: likewise.
        delay: likewise.

    Returns:
        The mean over the runs.
    """
    job = job_for_gradients(problem, policy, horizon, charge, qpu, delay)
    return _expected_regret(job, typed(key), Request.of(job, horizon, seeds, method, step))


def regret_gradient(
    problem: Problem,
    policy: BasePolicy,
    horizon: ArrayLike,
    key: PRNGKeyArray,
    seeds: int = 1024,
    *,
    parts: Sequence[str] = ("probabilities",),
    method: str | None = None,
    step: float | None = None,
    charge: str = "sample",
    qpu: QPU | None = None,
    delay: int = 0,
) -> Gradient:
    """The gradient that `expected_regret` gives, with the standard error of each entry.

    Args:
        problem: the truth, which a policy never sees.
        policy: a built-in one or your own.
        horizon: T.
        key: the root of the runs' keys.
        seeds: the number of runs.
        parts: any of `"probabilities"`, `"budgets"`, `"settings"`, `"qpu"` and `"contexts"`. The
            last is the slope in `context_weights`. Those are normalised, as a table's probabilities
            are: divide by 1 − chance for the slope as the others give way in proportion.
        method: as for `expected_regret`.
        step: likewise.
        charge: as for `simulate`.
        qpu: likewise.
        delay: likewise.

    Returns:
        `regret`, and its gradient as `problem`, `policy` and `qpu`, which are shaped like the
        arguments. Each has a twin that ends in `_se`, and `methods` says which estimator gave each
        part.
    """
    job = job_for_gradients(problem, policy, horizon, charge, qpu, delay)
    seeds = whole_number("seeds", seeds, 2, limits.SEEDS)
    inquiry = Inquiry.of(job, Request.of(job, horizon, seeds, method, step), parts)
    return inquiry.answer(*inquiry.gather(typed(key)), problem, qpu)


def job_for_gradients(
    problem: Problem,
    policy: BasePolicy,
    horizon: ArrayLike,
    charge: str,
    qpu: QPU | None,
    delay: int = 0,
) -> Job:
    """Both back ends have one distribution, and only the law has a likelihood."""
    job = prepare(problem, policy, horizon, charge=charge, qpu=qpu, delay=delay)
    features.require_together(features.GRADIENTS, *features_of(job.problem))
    return dataclasses.replace(job, registers=Registers())


class Inquiry(NamedTuple):
    """The slopes that are asked for. Their evidence may be gathered in batches, and pooled."""

    job: Job
    request: Request
    parts: dict[int, str]  # By the job's leaf.

    @staticmethod
    def of(job: Job, request: Request, parts: Sequence[str]) -> "Inquiry":
        parts = [parts] if isinstance(parts, str) else parts
        for part in parts:
            if part not in PARTS:
                raise unknown_name("part", part, PARTS)
        if "settings" in parts:
            job = with_array_settings(job)
        leaves = enumerate(zip(jax.tree.leaves(job), leaf_paths(job), strict=True))
        found = {i: part_of(job, path) for i, (leaf, path) in leaves if eqx.is_inexact_array(leaf)}
        found = {i: part for i, part in found.items() if part in parts}
        if not found:
            hint = " A slope in qpu needs qpu= and a quantum policy." * ("qpu" in parts)
            raise InputError(
                f"This problem and policy have no {' or '.join(parts)} to differentiate in.{hint}"
            )
        return Inquiry(job, request, found)

    def gather(self, key: PRNGKeyArray) -> tuple[Float[Array, " seeds"], dict[int, Evidence]]:
        return _gather(self.job, key, self.request, tuple(self.parts))

    def answer(
        self, regrets: Array, evidence: dict[int, Evidence], problem: Problem, qpu: QPU | None
    ) -> Gradient:
        regret, slopes, errors = _concluded(self.job, regrets, evidence)
        named = (
            dataclasses.replace(job.problem, labels=problem.labels) for job in (slopes, errors)
        )
        methods: dict[str, str] = {}
        for index, part in self.parts.items():
            method = method_of(self.job, self.request, index)
            methods[part] = method if methods.get(part, method) == method else "several"
        faults: Sequence[Any] = None, None
        if "qpu" in methods and qpu is not None:
            faults = _as_qpu(qpu, slopes.faults, 1), _as_qpu(qpu, errors.faults, 2)
        parts: list[Any] = [
            *regret,
            *named,
            slopes.policy,
            errors.policy,
            methods,
            regrets,
            *faults,
        ]
        return Gradient(*parts)


_gather = eqx.filter_jit(gather)


@eqx.filter_jit
def _concluded(
    job: Job, regrets: Array, evidence: dict[int, Evidence]
) -> tuple[tuple[Scalar, Scalar], Job, Job]:
    paths, slopes = leaf_paths(job), {i: own.conclusion() for i, own in evidence.items()}
    for i, slope in slopes.items():
        if paths[i][0] != "problem":  # What moved no run at all says nothing of its slope.
            slopes[i] = slope.blind((slope.value == 0) & (slope.variance == 0))

    def tree(values: dict[int, Array]) -> Job:
        return jax.tree.unflatten(jax.tree.structure(job), map(values.get, range(len(paths))))

    regret = Slope.of(regrets)
    return (
        (regret.value, jnp.sqrt(regret.variance)),
        tree({i: slope.value for i, slope in slopes.items()}),
        tree({i: jnp.sqrt(slope.variance) for i, slope in slopes.items()}),
    )


def _as_qpu(qpu: QPU, faults: Faults | None, power: int) -> QPU:
    """One over-rotation for all arms has the sum of their slopes, and of their variances."""
    assert faults is not None
    if not qpu.over_rotation.ndim:
        faults = faults._replace(over_rotation=(faults.over_rotation**power).sum() ** (1 / power))
    return jax.tree.unflatten(jax.tree.structure(qpu), list(faults))


@eqx.filter_jit
def _expected_regret(job: Job, key: PRNGKeyArray, request: Request) -> Scalar:
    leaves = jax.tree.leaves(job)
    arrays = [index for index, leaf in enumerate(leaves) if eqx.is_array(leaf)]

    def rebuilt(values: Sequence[Array]) -> Job:
        return with_leaves(job, dict(zip(arrays, values, strict=True)))

    @jax.custom_jvp
    def mean_regret(key: PRNGKeyArray, *values: Array) -> Scalar:
        return gather(rebuilt(values), key, request, [])[0].mean()

    def tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
        changes = {
            i: change for i, change in zip(arrays, tangents[1:], strict=True)
            if not isinstance(change, SymbolicZero) and eqx.is_inexact_array(leaves[i])
        }  # fmt: skip
        regrets, evidence = gather(rebuilt(primals[1:]), primals[0], request, list(changes))
        slopes = ((evidence[i].conclusion().value * change).sum() for i, change in changes.items())
        return regrets.mean(), sum(slopes, jnp.zeros(()))

    mean_regret.defjvp(tangent, symbolic_zeros=True)
    return mean_regret(key, *(leaves[index] for index in arrays))

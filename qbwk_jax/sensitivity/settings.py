"""Which fields of a policy are settings that have a slope."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp

from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.policies.options import IntervalPolicy
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.policies.thompson import Thompson
from qbwk_jax.policies.two_phase import TwoPhase
from qbwk_jax.quantum.estimator import QuantumEstimator
from qbwk_jax.sensitivity.smoothing import regret_of
from qbwk_jax.simulation.job import Job


def setting_floor(policy: BasePolicy, name: str) -> float:
    """The value that a setting's steps are measured from."""
    return float(name == "growth" and isinstance(policy, IntervalPolicy | Thompson))


def float_settings(policy: BasePolicy) -> dict[str, float]:
    """The policy's own float fields, less those that a built-in policy does not use."""
    unused = {"theta", "epsilon"} if isinstance(policy, TwoPhase) else set()
    if isinstance(policy, IntervalPolicy | Thompson) and not isinstance(
        policy.estimator, QuantumEstimator
    ):
        unused |= {"patience"} if isinstance(policy, TwoPhase) else {"growth", "patience"}
    if getattr(policy, "own_learner", None) is not None:
        unused |= {"width", "growth", "patience", "failure"}
    fields = (field for field in dataclasses.fields(policy) if not field.metadata.get("static"))
    values = {field.name: getattr(policy, field.name) for field in fields}
    return {
        name: float(value)
        for name, value in values.items()
        if name not in unused and eqx.is_inexact_array_like(value) and jnp.ndim(value) == 0
    }


def tunable_settings(policy: BasePolicy) -> dict[str, float]:
    """Those that have a logarithm to move."""
    settings = float_settings(policy).items()
    return {name: value for name, value in settings if value > setting_floor(policy, name)}


def with_array_settings(job: Job) -> Job:
    """`job`, with the policy's Python floats as arrays, unless the policy needs them in Python."""
    if not any(isinstance(leaf, float) for leaf in jax.tree.leaves(job.policy)):
        return job
    policy = jax.tree.map(lambda x: as_float(x) if isinstance(x, float) else x, job.policy)
    converted = dataclasses.replace(job, policy=policy)
    try:
        eqx.filter_eval_shape(regret_of, converted, jax.random.key(0))
    except jax.errors.JAXTypeError:
        return job
    return converted

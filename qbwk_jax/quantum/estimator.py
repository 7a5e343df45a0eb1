"""What the amplitude estimators share: plans, noise and intervals."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax._compiler import lanes
from qbwk_jax.base import limits
from qbwk_jax.base.errors import (
    InputError,
    concrete,
    unknown_name,
    whole_number,
    without_derivative,
)
from qbwk_jax.base.modules import Module, overrides
from qbwk_jax.numerics import binomial
from qbwk_jax.numerics.arrays import as_float, ratio
from qbwk_jax.numerics.special import sine
from qbwk_jax.quantum.faults import Faults, as_last_argument, faults_of, require_noise
from qbwk_jax.quantum.oracle import Oracle
from qbwk_jax.quantum.requests import IS_DRAWN, checked_request
from qbwk_jax.quantum.statevector import marked_chance, require_fits

BACKENDS = ("law", "statevector")
USUAL_FAILURE = 0.05  # For an estimator that needs a rate, where none is asked for.
LEARN = "learn"
ONLY_Q_SHOTS = "Only q-shots, which is qb.Thompson(qb.Shots(...)), takes noise='learn' or a bias."
_OWN_FIELDS = ("backend", "noise", "max_run")

Scalar = Float[Array, ""]
Values = Float[Array, " *shape"]


class Estimate(NamedTuple):
    """An estimate of a mean, with its confidence interval and the queries that it took.

    Attributes:
        value: the estimate.
        lower: the interval's lower end.
        upper: its upper end.
        queries: calls to the oracle and to its inverse.
    """

    value: Float[Array, " *coordinates"]
    lower: Float[Array, " *coordinates"]
    upper: Float[Array, " *coordinates"]
    queries: Int[Array, " *coordinates"]


class Plan(NamedTuple):
    """How queries are spent: the median of `repeats` circuits, each on `size` register values."""

    size: Int[Array, ""]
    repeats: Int[Array, ""]
    taper: Scalar
    radius: Scalar  # Of the interval on the angle.
    failure: Scalar | None = None  # For an estimator that plans further as it goes.

    @property
    def queries(self) -> Int[Array, ""]:
        return self.repeats.astype(self.size.dtype) * (2 * self.size - 1)


class QuantumEstimator(Module):
    """The base of amplitude estimators, whose error is O(log(1 / failure) / queries) by Lemma 2.

    A subclass defines `estimate`, which every policy then calls. It reads the oracle through
    `count_ones`. If its intervals are far from the default `radius`, it defines that too.

    Args:
        backend: `"law"` samples closed forms, `"statevector"` applies the iterates.
        noise: the chance that a query depolarises the whole register. It is taken as known.
        max_run: the most queries that one circuit may hold.
        **fields: those that a subclass declares.
    """

    backend: str = eqx.field(static=True)
    noise: Scalar | None
    max_run: Int[Array, ""] | None
    sizes_only_double: ClassVar[bool] = False
    radius_falls_as_one_over_n: ClassVar[bool] = True  # Up to the longest useful circuit.
    # The least d at which `Multivariate` has the narrower interval, at a failure rate of 1e-6, for
    # 2³⁰ queries, and before sizes are rounded to powers of two. A test derives it from the plans.
    multivariate_from: ClassVar[float] = math.inf

    def __init__(
        self,
        *,
        backend: str = "law",
        noise: ArrayLike | None = None,
        max_run: int | None = None,
        **fields: Any,
    ) -> None:
        if backend not in BACKENDS:
            raise unknown_name("back end", backend, BACKENDS)
        if noise is not None:
            if isinstance(noise, str) and noise == LEARN:
                raise InputError(f"{type(self).__name__} cannot learn the noise. {ONLY_Q_SHOTS}")
            require_noise(noise)
        if max_run is not None and concrete(max_run) is not None:
            max_run = whole_number("max_run", max_run, 1, limits.ROUNDS)
        self.backend = backend
        self.noise = None if noise is None else as_float(noise)
        self.max_run = None if max_run is None else jnp.asarray(max_run, jnp.int32)
        declared = [field for field in dataclasses.fields(self) if field.name not in _OWN_FIELDS]
        if unknown := [name for name in fields if name not in {field.name for field in declared}]:
            known = [*_OWN_FIELDS, *(field.name for field in declared)]
            raise unknown_name(f"field of {type(self).__name__}", unknown[0], known)
        for field in declared:
            if (value := fields.get(field.name, field.default)) is not dataclasses.MISSING:
                setattr(self, field.name, value)

    def __check_init__(self) -> None:
        kind = type(self)
        if kind.measure is QuantumEstimator.measure and not overrides(self, "estimate"):
            raise InputError(
                f"{kind.__name__} must define estimate(oracle, queries, failure, key)."
            )

    @property
    def is_ideal(self) -> bool:
        """Whether it draws from the closed form, with neither noise nor a cap."""
        return self.noise is None and self.max_run is None and self.backend == "law"

    def radius(self, queries: Int[Array, ""], failure: Scalar) -> Scalar:
        """How wide an estimate usually comes out. Policies choose the lengths of circuits by it.

        Args:
            queries: the most that it may use.
            failure: the rate at which its interval may miss.

        Returns:
            The interval's half-width on the angle θ, where the mean is sin²θ. At a mean of ½ that
            is its half-width on the mean. The default is 3 ln(2 / failure) / queries.
        """
        if type(self).plan is not QuantumEstimator.plan and not overrides(self, "plan"):
            return self.plan(jnp.asarray(queries), as_float(failure)).radius
        return 3 * jnp.log(2 / failure) / as_float(queries)

    def count_ones(
        self, oracle: Oracle, queries: ArrayLike, shots: ArrayLike, key: PRNGKeyArray
    ) -> Scalar:
        """Run shots: prepare the state, apply k Grover iterates, and measure the marked qubit.

        Without noise, a shot reads 1 with the chance sin²((2k + 1)θ), where the mean is sin²θ.

        Args:
            oracle: of the random variable.
            queries: in one shot: the odd number 2k + 1. The caller keeps it within `max_run`.
            shots: how many. They take `shots * queries` queries in all.
            key: for the draws.

        Returns:
            How many of the shots read 1.
        """
        oracle, length = without_derivative(oracle, IS_DRAWN), as_float(queries)
        on_law = self.backend == "law"
        chance = (
            self.chance(oracle.angle, length, *as_last_argument(faults_of(oracle)))
            if on_law
            else self.chance_on(oracle, length)
        )
        return binomial.draw(key, as_float(shots), chance)

    def chance(self, angle: Values, length: Values, faults: Faults | None = None) -> Values:
        """That a shot reads 1, under these faults or else under those that it assumes."""
        return self._spoilt(sine(length * angle) ** 2, length, faults)

    def chance_on(self, oracle: Oracle, length: Scalar) -> Scalar:
        """The same, from the statevector."""
        ideal = marked_chance(oracle, (length // 2).astype(jnp.int32))
        return self._spoilt(ideal, length, faults_of(oracle))

    def _spoilt(self, chance: Values, length: Values, faults: Faults | None) -> Values:
        if faults is not None:
            return faults.chance(chance, length)
        if self.noise is None:
            return jnp.minimum(chance, 1.0)
        return 0.5 + self.intact(length) * (jnp.minimum(chance, 1.0) - 0.5)

    def plan(self, queries: Int[Array, ""], failure: Scalar | None) -> Plan:
        """The narrowest interval that `queries` pay for. With no `failure`, a single circuit."""
        failure = as_float(USUAL_FAILURE) if failure is None else failure
        radius = as_float(self.radius(queries, failure))
        return Plan((queries + 1) // 2, jnp.int32(1), jnp.zeros(()), radius, failure)

    def estimate(
        self, oracle: Oracle, queries: ArrayLike, failure: ArrayLike, key: PRNGKeyArray
    ) -> Estimate:
        """Estimate the mean with at most `queries`. The interval misses it at rate `failure`.

        Noise or a cap puts a floor under a median's width. Where samples do better, it samples.

        Args:
            oracle: of the random variable.
            queries: the most that it may use, inverse calls included.
            failure: the rate at which the interval may miss.
            key: for the draws.

        Returns:
            The estimate, its interval, and the queries that it took.
        """
        if oracle.values.ndim != 1:
            raise InputError("This oracle has vector values: use quantum.Coordinatewise.")
        oracle, queries, failure = checked_request(oracle, queries, failure)
        return _estimate(
            self, oracle, queries, failure, key, self.register(queries, oracle.probabilities.size)
        )

    def register(self, most_queries: ArrayLike, outcomes: int) -> int | None:
        """The size of the phase register that the statevector back end must allocate."""
        if self.backend == "law":
            return None
        require_fits(1, outcomes)
        return 1

    def measure(
        self, oracle: Oracle, plan: Plan, key: PRNGKeyArray, register: int | None
    ) -> tuple[Estimate, Scalar]:
        """Carry out `plan`. Also gives the score: d log P(this outcome) / d mean."""
        raise InputError(f"{type(self).__name__}.estimate has no built-in method to fall back on.")

    def or_sampled(
        self,
        estimate: Estimate,
        mean: Float[Array, " *coordinates"],
        plan: Plan,
        queries: ArrayLike,
        failure: Scalar,
        key: PRNGKeyArray,
    ) -> Estimate:
        """`estimate`, unless measuring the marked qubit after each query promises more."""
        return estimate

    def intact(self, queries: Int[Array, " *shape"]) -> Float[Array, " *shape"]:
        """The chance that no query of a circuit depolarises."""
        if self.noise is None:
            return jnp.ones(jnp.shape(queries))
        return jnp.exp(queries.astype(float) * jnp.log1p(-self.noise))

    def longest_run(
        self, queries: Int[Array, " *shape"], loss: Array | float
    ) -> Int[Array, " *shape"]:
        """`queries`, cut to the cap and to a length that depolarises with at most chance `loss`."""
        if self.max_run is not None:
            queries = jnp.minimum(queries, self.max_run.astype(queries.dtype))
        if self.noise is not None:
            bearable = ratio(-jnp.log1p(-loss), -jnp.log1p(-self.noise), jnp.inf)
            bearable = jnp.minimum(bearable, 2.0 ** longest_exponent(queries.dtype))
            queries = jnp.minimum(queries, bearable.astype(queries.dtype))
        return queries


def planned(estimator: QuantumEstimator, queries: Int[Array, ""], failure: Scalar | None) -> Plan:
    """`plan`, with what a user's subclass of a built-in estimator has changed."""
    plan = estimator.plan(queries, failure)
    if overrides(estimator, "estimate"):
        plan = plan._replace(failure=failure)
    if overrides(estimator, "radius") and failure is not None:
        plan = plan._replace(radius=as_float(estimator.radius(queries, failure)))
    return plan


def carried_out(
    estimator: QuantumEstimator,
    oracle: Oracle,
    plan: Plan,
    key: PRNGKeyArray,
    register: int | None,
) -> tuple[Estimate, Scalar]:
    """`measure`, or else a user's own `estimate`, which has no score."""
    if not overrides(estimator, "estimate"):
        return estimator.measure(oracle, plan, key, register)
    failure = as_float(USUAL_FAILURE) if plan.failure is None else plan.failure
    found = checked_estimate(estimator, estimator.estimate(oracle, plan.queries, failure, key))
    ends = (jnp.clip(as_float(part), 0.0, 1.0) for part in found[:3])
    return Estimate._make([*ends, jnp.asarray(found.queries).astype(plan.size.dtype)]), jnp.zeros(
        ()
    )


def checked_estimate(estimator: object, found: Any) -> Estimate:
    if not isinstance(found, Estimate) or any(map(jnp.ndim, found)):
        raise InputError(
            f"{type(estimator).__name__}.estimate must return a qb.quantum.Estimate of four single "
            "numbers: value, lower, upper and queries."
        )
    return found


def longest_exponent(count_type: Any) -> int:
    """No circuit is longer than 2 to this power, which is beyond the horizons of the type."""
    return 30 if jnp.iinfo(count_type).bits == 32 else 41


def from_angles(angle: Scalar, lower: Scalar, upper: Scalar, queries: Int[Array, ""]) -> Estimate:
    """The mean and its interval, widened for the rounding of sin²."""
    slack = 4 * jnp.finfo(angle.dtype).eps
    return Estimate(
        jnp.sin(angle) ** 2,
        jnp.sin(jnp.maximum(lower, 0.0)) ** 2 * (1 - slack),
        jnp.minimum(jnp.sin(jnp.minimum(upper, jnp.pi / 2)) ** 2 * (1 + slack), 1.0),
        queries,
    )


def fold(angle: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The angle in [0, π/2] with the same sin²."""
    return jnp.abs(angle - jnp.pi * jnp.round(angle / jnp.pi))


def _as_count(queries: ArrayLike) -> Int[Array, ""]:
    """In blocks, a circuit's length comes in 64 bits and needs them."""
    in_64_bits = isinstance(queries, Array) and queries.dtype == jnp.int64
    return jnp.asarray(queries, jnp.int64 if in_64_bits else jnp.int32)


@eqx.filter_jit
def _estimate(
    estimator: QuantumEstimator,
    oracle: Oracle,
    queries: ArrayLike,
    failure: Scalar,
    key: PRNGKeyArray,
    register: int | None,
) -> Estimate:
    plan = estimator.plan(_as_count(queries), failure)
    measure = type(estimator).measure
    estimate = (lanes(measure) if register is None else measure)(
        estimator, oracle, plan, key, register
    )[0]
    return estimator.or_sampled(estimate, oracle.mean, plan, queries, failure, key)

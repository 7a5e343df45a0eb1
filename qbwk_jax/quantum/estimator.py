"""What the amplitude estimators share: plans, medians of runs, noise and intervals."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.base import binomial, limits
from qbwk_jax.base.arrays import as_float, ratio
from qbwk_jax.base.batching import lanes
from qbwk_jax.base.errors import InputError, concrete, require, unknown_name, whole_number
from qbwk_jax.base.modules import Module
from qbwk_jax.base.randomness import derive, uniform
from qbwk_jax.quantum.medians import Reader, median_of_runs
from qbwk_jax.quantum.oracle import Oracle
from qbwk_jax.quantum.statevector import grover_powers, require_fits

BACKENDS = ("law", "statevector")
SMALLEST_FAILURE = 1e-24

Scalar = Float[Array, ""]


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
    """How queries are spent: the median of `repeats` runs, each on `size` register values."""

    size: Int[Array, ""]
    repeats: Int[Array, ""]
    taper: Scalar
    radius: Scalar  # Of the interval on the angle.

    @property
    def queries(self) -> Int[Array, ""]:
        return self.repeats.astype(self.size.dtype) * (2 * self.size - 1)


class QuantumEstimator(Module):
    """Lemma 2: a mean to within O(log(1/δ) / queries), by amplitude estimation."""

    backend: str = eqx.field(static=True)
    noise: Scalar | None
    max_run: Int[Array, ""] | None
    sizes_only_double: ClassVar[bool] = False
    # The least d at which `Multivariate` has the narrower interval, at a failure rate of 1e-6 and
    # before sizes are rounded to powers of two. A test derives it from the two plans.
    multivariate_from: ClassVar[float] = math.inf

    def __init__(
        self, *, backend: str = "law", noise: ArrayLike | None = None, max_run: int | None = None
    ) -> None:
        if backend not in BACKENDS:
            raise unknown_name("back end", backend, BACKENDS)
        if noise is not None:
            require("noise", noise, lambda x: (x >= 0) & (x < 1), "at least 0 and below 1")
        if max_run is not None and concrete(max_run) is not None:
            max_run = whole_number("max_run", max_run, 1, limits.ROUNDS)
        self.backend = backend
        self.noise = None if noise is None else as_float(noise)
        self.max_run = None if max_run is None else jnp.asarray(max_run, jnp.int32)

    @abc.abstractmethod
    def plan(self, queries: Int[Array, ""], failure: Scalar | None) -> Plan:
        """The narrowest interval that `queries` pay for. With no `failure`, a single run."""

    @abc.abstractmethod
    def error_density(self, error: Float[Array, " *shape"], plan: Plan) -> Float[Array, " *shape"]:
        """The density of the angle error of one noiseless run, before it is folded."""

    @abc.abstractmethod
    def _read_law(self, angle: Scalar, plan: Plan, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        """Draw a run's readout from the closed form."""

    @abc.abstractmethod
    def _read_statevector(self, branches: Array, plan: Plan, key: PRNGKeyArray) -> Scalar:
        """Prepare the phase register, transform it and measure it."""

    @abc.abstractmethod
    def _read_noise(self, plan: Plan, key: PRNGKeyArray) -> Scalar:
        """The readout of a depolarised register."""

    @abc.abstractmethod
    def _repeats_runs(self) -> bool:
        """Whether a plan can hold more than one run."""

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
        queries, failure = checked_request(queries, failure)
        return _estimate(
            self, oracle, queries, failure, key, self.register(queries, oracle.probabilities.size)
        )

    def register(self, most_queries: ArrayLike, outcomes: int) -> int | None:
        """The size of the phase register that the statevector back end must allocate."""
        if self.backend == "law":
            return None
        known = concrete(most_queries)
        if known is None:
            raise InputError(
                "The statevector back end needs a horizon or query count that is not traced."
            )
        cap = None if self.max_run is None else concrete(self.max_run)
        longest = int(known) if cap is None else min(int(known), int(cap))
        register = 2 ** math.ceil(math.log2((longest + 1) // 2))
        require_fits(register, outcomes)
        return register

    def measure(
        self, oracle: Oracle, plan: Plan, key: PRNGKeyArray, register: int | None
    ) -> tuple[Estimate, Scalar]:
        """Carry out `plan`. Also gives the score: d log P(this outcome) / d mean."""
        read = self._with_noise(self._reader(oracle, plan, register), plan)
        angle, score = (
            median_of_runs(read, plan.repeats, key) if self._repeats_runs() else read(key)
        )
        slack = 4 * jnp.finfo(angle.dtype).eps  # For the rounding of θ and of sin².
        lower = jnp.maximum(angle * (1 - slack) - plan.radius, 0.0)
        upper = jnp.minimum(angle * (1 + slack) + plan.radius, jnp.pi / 2)
        estimate = Estimate(
            jnp.sin(angle) ** 2,
            jnp.sin(lower) ** 2 * (1 - slack),
            jnp.minimum(jnp.sin(upper) ** 2 * (1 + slack), 1.0),
            plan.queries,
        )
        return estimate, ratio(score, 2 * jnp.sqrt(oracle.mean * (1 - oracle.mean)))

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
        if self.noise is None and self.max_run is None:
            return estimate
        count = jnp.full_like(mean, queries)
        heads = binomial.draw(derive(key, 0, 3), count, mean)
        below, above = binomial.exact_radii(heads, count - heads, failure)
        share, used = heads / count, jnp.full_like(estimate.queries, queries)
        sampled = Estimate(
            share, jnp.maximum(share - below, 0), jnp.minimum(share + above, 1), used
        )
        # Chosen before anything is measured. At a mean of ½, both radii are those on the angle.
        half = jnp.asarray(queries, float) / 2
        narrower = binomial.reach_above(half, half, failure / 2) < plan.radius
        return jax.tree.map(lambda a, b: jnp.where(narrower, a, b), sampled, estimate)

    def likelihood(
        self, readout: Scalar, angles: Float[Array, " grid"], plan: Plan
    ) -> Float[Array, " grid"]:
        """The density of one run's folded readout at each true angle, noise included."""
        images = jnp.stack([readout - angles, readout + angles, readout + angles - jnp.pi])
        intact = self.intact(2 * plan.size - 1)
        return intact * self.error_density(images, plan).sum(axis=0) + (1 - intact) * 2 / jnp.pi

    def intact(self, queries: Int[Array, " *shape"]) -> Float[Array, " *shape"]:
        """The chance that no query of a run depolarises."""
        if self.noise is None:
            return jnp.ones(jnp.shape(queries))
        return jnp.exp(queries.astype(float) * jnp.log1p(-self.noise))

    def longest_run(
        self, queries: Int[Array, " *shape"], loss: Array | float
    ) -> Int[Array, " *shape"]:
        """`queries`, cut to the cap and to a run that depolarises with at most chance `loss`."""
        if self.max_run is not None:
            queries = jnp.minimum(queries, self.max_run.astype(queries.dtype))
        if self.noise is not None:
            bearable = ratio(-jnp.log1p(-loss), -jnp.log1p(-self.noise), jnp.inf)
            bearable = jnp.minimum(bearable, 2.0 ** longest_exponent(queries.dtype))
            queries = jnp.minimum(queries, bearable.astype(queries.dtype))
        return queries

    def _reader(self, oracle: Oracle, plan: Plan, register: int | None) -> Reader:
        if register is None:
            angle = oracle.angle
            return lambda key: self._read_law(angle, plan, key)
        branches = grover_powers(oracle, plan.size, register)
        return lambda key: (self._read_statevector(branches, plan, key), jnp.zeros(()))

    def _with_noise(self, read: Reader, plan: Plan) -> Reader:
        """Depolarising commutes with every gate, so one coin for each run decides it exactly."""
        if self.noise is None:
            return read

        def read_noisily(key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
            angle, score = read(derive(key, 0))
            intact = uniform(derive(key, 1)) < self.intact(2 * plan.size - 1)
            garbage = self._read_noise(plan, derive(key, 2))
            return jnp.where(intact, angle, garbage), jnp.where(intact, score, 0.0)

        return read_noisily


def checked_request(queries: ArrayLike, failure: ArrayLike) -> tuple[ArrayLike, Scalar]:
    if concrete(queries) is not None:
        queries = whole_number("queries", queries, 1, limits.ROUNDS)
    require_failure(failure)
    return queries, as_float(failure)


def require_failure(failure: ArrayLike) -> None:
    rule = f"at least {SMALLEST_FAILURE} and below 1"
    require("failure", failure, lambda x: (x >= 0.999 * SMALLEST_FAILURE) & (x < 1), rule)


def longest_exponent(count_type: Any) -> int:
    """No run is longer than 2 to this power, which is beyond the horizons of the type."""
    return 30 if jnp.iinfo(count_type).bits == 32 else 41


def fold(angle: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The angle in [0, π/2] with the same sin²."""
    return jnp.abs(angle - jnp.pi * jnp.round(angle / jnp.pi))


@eqx.filter_jit
def _estimate(
    estimator: QuantumEstimator,
    oracle: Oracle,
    queries: ArrayLike,
    failure: Scalar,
    key: PRNGKeyArray,
    register: int | None,
) -> Estimate:
    plan = estimator.plan(jnp.asarray(queries, jnp.int32), failure)
    measure = type(estimator).measure
    # A drawn readout has no pathwise derivative.
    oracle = lax.stop_gradient(oracle)
    estimate = (lanes(measure) if register is None else measure)(
        estimator, oracle, plan, key, register
    )[0]
    return estimator.or_sampled(estimate, oracle.mean, plan, queries, failure, key)

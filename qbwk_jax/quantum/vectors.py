"""Lemma 3: the mean of a vector, coordinate by coordinate or by the √d algorithm."""

import abc
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.base.modules import Module, optional_flag, overrides
from qbwk_jax.numerics.randomness import derive, uniform
from qbwk_jax.quantum import fejer, phase_oracle
from qbwk_jax.quantum.estimator import (
    Estimate,
    Plan,
    QuantumEstimator,
    Scalar,
    carried_out,
    longest_exponent,
    planned,
)
from qbwk_jax.quantum.medians import median_of_runs, repeats_for
from qbwk_jax.quantum.oracle import Oracle
from qbwk_jax.quantum.requests import checked_request
from qbwk_jax.quantum.tapered import TaperedQAE

VECTOR_METHODS = ("cheaper", "coordinatewise", "multivariate", "multivariate-formula")


def coordinate_key(key: PRNGKeyArray, index: Int[Array, ""]) -> PRNGKeyArray:
    return derive(key, index, 7)


class VectorEstimator(Module):
    """Estimates every coordinate of a mean. `failure` is the rate for each coordinate."""

    @abc.abstractmethod
    def plan(self, coordinates: int, queries: Int[Array, ""], failure: Scalar | None) -> Plan:
        """The plan that each coordinate sees."""

    @abc.abstractmethod
    def queries(self, coordinates: int, plan: Plan) -> Int[Array, ""]:
        """What `plan` costs for the whole vector."""

    @abc.abstractmethod
    def _measure_one(
        self, marginal: Oracle, plan: Plan, key: PRNGKeyArray, register: int | None
    ) -> tuple[Estimate, Scalar]: ...

    def _used(self, coordinates: int, plan: Plan, estimate: Estimate) -> Int[Array, ""]:
        return self.queries(coordinates, plan)

    def register(self, queries: ArrayLike, outcomes: int) -> int | None:
        """The size of the phase register that the statevector back end must allocate."""
        return None

    def measure(
        self, marginals: Oracle, plan: Plan, key: PRNGKeyArray, register: int | None
    ) -> tuple[Estimate, Float[Array, " coordinates"]]:
        """Carry out `plan` on a stack of one oracle for each coordinate. Also gives the scores."""
        count = marginals.values.shape[0]

        def one(marginal: Oracle, index: Array) -> tuple[Estimate, Scalar]:
            estimate, score = self._measure_one(
                marginal, plan, coordinate_key(key, index), register
            )
            return estimate._replace(queries=self._used(count, plan, estimate)), score

        return jax.vmap(one)(marginals, jnp.arange(count))

    def estimate(
        self, oracle: Oracle, queries: ArrayLike, failure: ArrayLike, key: PRNGKeyArray
    ) -> Estimate:
        """Estimate the mean vector with at most `queries` in all.

        Args:
            oracle: of the random variable.
            queries: the most that it may use.
            failure: the rate at which the interval may miss, for each coordinate.
            key: for the draws.

        Returns:
            The estimate, its interval, and the queries that it took.
        """
        if oracle.values.ndim != 2:
            raise InputError("This oracle has no vector values: use TaperedQAE or CanonicalQAE.")
        oracle, queries, failure = checked_request(oracle, queries, failure)
        count = oracle.values.shape[1]
        marginals = jax.vmap(Oracle, (None, 1))(oracle.probabilities, oracle.values)
        plan = self.plan(count, jnp.asarray(queries, jnp.int32), failure)
        register = self.register(queries, oracle.probabilities.size)
        estimate = self.measure(marginals, plan, key, register)[0]
        if isinstance(self, Coordinatewise) and not overrides(self.estimator, "estimate"):
            share = jnp.maximum(jnp.asarray(queries, jnp.int32) // count, 1)
            estimate = estimate._replace(queries=estimate.queries // count)
            estimate = self.estimator.or_sampled(estimate, oracle.mean, plan, share, failure, key)
            estimate = estimate._replace(queries=estimate.queries * count)
        return estimate._replace(queries=jnp.minimum(estimate.queries[0], queries))


class Coordinatewise(VectorEstimator):
    """Amplitude estimation of each coordinate, with an equal share of the queries.

    Attributes:
        estimator: for each coordinate; by default `TaperedQAE()`.
    """

    estimator: QuantumEstimator = eqx.field(default_factory=TaperedQAE)

    def plan(self, coordinates: int, queries: Int[Array, ""], failure: Scalar | None) -> Plan:
        return planned(self.estimator, jnp.maximum(queries // coordinates, 1), failure)

    def queries(self, coordinates: int, plan: Plan) -> Int[Array, ""]:
        return coordinates * plan.queries

    def _used(self, coordinates: int, plan: Plan, estimate: Estimate) -> Int[Array, ""]:
        """A user's estimator may have taken more than it was given."""
        return coordinates * jnp.maximum(plan.queries, estimate.queries)

    def register(self, queries: ArrayLike, outcomes: int) -> int | None:
        return self.estimator.register(queries, outcomes)

    def _measure_one(
        self, marginal: Oracle, plan: Plan, key: PRNGKeyArray, register: int | None
    ) -> tuple[Estimate, Scalar]:
        return carried_out(self.estimator, marginal, plan, key, register)


class Multivariate(VectorEstimator):
    """The √d algorithm of [Cornelissen et al. (2022)](https://arxiv.org/abs/2111.09787).

    A phase oracle over a grid of M^d points leaves a product state, an inverse Fourier transform
    reads each coordinate to within 2/M, and medians tame the tails. The phase oracle is a
    polynomial of the oracle, and takes twice its degree in queries. The most that its errors could
    spoil is simulated as spoilt: one circuit in 200 gives a random readout.

    Attributes:
        formula: take the phase oracle as ideal, and charge it 2πM·min(d/2, √d) queries. That
            leaves out its logarithmic factors, and so is a lower bound.
    """

    formula: bool | None = optional_flag()

    def plan(self, coordinates: int, queries: Int[Array, ""], failure: Scalar | None) -> Plan:
        if failure is None:
            raise InputError("The multivariate estimator gives intervals, and no likelihood.")
        intact = 1 if self.formula else 1 - phase_oracle.SPOILT
        repeats = repeats_for(failure, fejer.WITHIN_ONE_STEP * intact)
        affordable = self._charges(coordinates, queries.dtype) <= queries // repeats
        size = jnp.ones_like(queries) << jnp.maximum(affordable.sum(dtype=queries.dtype) - 1, 0)
        return Plan(size, repeats, jnp.zeros(()), 2 / size.astype(float))

    def queries(self, coordinates: int, plan: Plan) -> Int[Array, ""]:
        charges = self._charges(coordinates, plan.size.dtype)
        charges = charges.reshape(*[1] * plan.size.ndim, -1)  # The plans may come in a batch.
        own = plan.size[..., None] >> jnp.indices(charges.shape, charges.dtype)[-1] == 1
        return plan.repeats * jnp.where(own, charges, 0).sum(axis=-1, dtype=charges.dtype)

    def _charges(self, coordinates: int, count_type: Any) -> Int[Array, " sizes"]:
        """The queries of one circuit with M = 1, 2, 4 …, as far as they can be counted."""
        charge = phase_oracle.by_formula if self.formula else phase_oracle.queries
        charges = (charge(coordinates, 2**power) for power in itertools.count())
        most = 2 ** (longest_exponent(count_type) + 1)
        return jnp.array(list(itertools.takewhile(lambda x: x < most, charges)), count_type)

    def _measure_one(
        self, marginal: Oracle, plan: Plan, key: PRNGKeyArray, register: int | None
    ) -> tuple[Estimate, Scalar]:
        def read(run_key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
            readout, score = self.readout(marginal.mean, plan.size, run_key)
            return 2 * readout.astype(float) / plan.size.astype(float) - 0.5, score / 2

        median, score = median_of_runs(read, plan.repeats, key)
        value = jnp.clip(median, 0, 1)
        radius = plan.radius + 4 * jnp.finfo(value.dtype).eps
        bounds = jnp.maximum(value - radius, 0), jnp.minimum(value + radius, 1)
        return Estimate(value, *bounds, plan.queries), score

    def readout(
        self, mean: Scalar, size: Int[Array, ""], key: PRNGKeyArray
    ) -> tuple[Int[Array, ""], Scalar]:
        """Of one coordinate in one circuit, with its score."""
        readout, score = fejer.sample(fejer.mean_to_turn(mean), size, key)
        if self.formula:
            return readout, score
        coin, place = uniform(derive(key, 0, 2), (2,))
        intact = coin >= phase_oracle.SPOILT
        anything = (place * size.astype(float)).astype(size.dtype)
        return jnp.where(intact, readout, anything), jnp.where(intact, score, 0.0)


def vector_estimator(method: str, estimator: QuantumEstimator, coordinates: int) -> VectorEstimator:
    """The estimator that `method` names; `"cheaper"` takes the narrower one at this dimension."""
    if method not in VECTOR_METHODS:
        raise unknown_name("vector method", method, VECTOR_METHODS)
    own, forced = overrides(estimator, "estimate", "measure", "plan"), "multivariate" in method
    if forced and own:
        raise InputError(
            f"The multivariate estimator would take the place of {type(estimator).__name__} for "
            "the costs. Use vectors='coordinatewise'."
        )
    ideal = estimator.is_ideal and not own
    if forced and not ideal:
        raise InputError(
            "The multivariate estimator has no noise, no cap and no statevector back end. Use "
            "vectors='coordinatewise' with those."
        )
    if forced or (method == "cheaper" and ideal and coordinates >= estimator.multivariate_from):
        return Multivariate(formula=method.endswith("formula"))
    return Coordinatewise(estimator)

"""What the estimators with a phase register share: readouts, their medians and their noise."""

import abc
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base.errors import InputError, concrete
from qbwk_jax.numerics import binomial
from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.numerics.loops import repeat
from qbwk_jax.numerics.randomness import derive, uniform
from qbwk_jax.quantum.estimator import Estimate, Plan, QuantumEstimator, Scalar, from_angles
from qbwk_jax.quantum.faults import Faults, faults_of
from qbwk_jax.quantum.medians import Reader, median_of_runs
from qbwk_jax.quantum.oracle import Oracle
from qbwk_jax.quantum.statevector import grover_powers, require_fits


class PhaseEstimator(QuantumEstimator):
    @abc.abstractmethod
    def error_density(self, error: Float[Array, " *shape"], plan: Plan) -> Float[Array, " *shape"]:
        """The density of the angle error of one noiseless circuit, before it is folded."""

    @abc.abstractmethod
    def _read_law(self, angle: Scalar, plan: Plan, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        """Draw a circuit's readout from the closed form."""

    @abc.abstractmethod
    def _read_statevector(self, branches: Array, plan: Plan, key: PRNGKeyArray) -> Scalar:
        """Prepare the phase register, transform it and measure it."""

    @abc.abstractmethod
    def _read_noise(self, plan: Plan, key: PRNGKeyArray) -> Scalar:
        """The readout of a depolarised register."""

    @abc.abstractmethod
    def _repeats_runs(self) -> bool:
        """Whether a plan can hold more than one circuit."""

    def register(self, most_queries: ArrayLike, outcomes: int) -> int | None:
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
        read = self._with_noise(self._reader(oracle, plan, register), plan, faults_of(oracle))
        angle, score = (
            median_of_runs(read, plan.repeats, key) if self._repeats_runs() else read(key)
        )
        slack = 4 * jnp.finfo(angle.dtype).eps  # For the rounding of θ.
        lower, upper = angle * (1 - slack) - plan.radius, angle * (1 + slack) + plan.radius
        estimate = from_angles(angle, lower, upper, plan.queries)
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
        """The density of one circuit's folded readout at each true angle, noise included."""

        def add_image(image: Array, total: Array) -> Array:
            error = jnp.where(image == 0, readout - angles, readout + angles)
            return total + self.error_density(jnp.where(image == 2, error - jnp.pi, error), plan)

        # One at a time, since an accelerator holds this grid for every seed at once.
        density, intact = repeat(3, add_image, 0 * angles), self.intact(2 * plan.size - 1)
        return intact * density + (1 - intact) * 2 / jnp.pi

    def _reader(self, oracle: Oracle, plan: Plan, register: int | None) -> Reader:
        if register is None:
            angle = oracle.angle
            return lambda key: self._read_law(angle, plan, key)
        branches = grover_powers(oracle, plan.size, register)
        return lambda key: (self._read_statevector(branches, plan, key), jnp.zeros(()))

    def _with_noise(self, read: Reader, plan: Plan, faults: Faults | None) -> Reader:
        """Depolarising commutes with every gate, so one coin decides it exactly."""
        if self.noise is None and faults is None:
            return read
        truth = self if faults is None else faults

        def read_noisily(key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
            angle, score = read(derive(key, 0))
            intact = uniform(derive(key, 1)) < truth.intact(2 * plan.size - 1)
            garbage = self._read_noise(plan, derive(key, 2))
            return jnp.where(intact, angle, garbage), jnp.where(intact, score, 0.0)

        return read_noisily

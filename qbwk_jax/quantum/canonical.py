"""The paper's estimator: the median of circuits of Brassard et al.'s amplitude estimation."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.numerics.randomness import categorical, uniform
from qbwk_jax.quantum import fejer
from qbwk_jax.quantum.estimator import Plan, Scalar
from qbwk_jax.quantum.medians import MOST_REPEATS, repeats_for
from qbwk_jax.quantum.phase import PhaseEstimator
from qbwk_jax.quantum.statevector import readout_law

_BEARABLE_LOSS = 0.05


class CanonicalQAE(PhaseEstimator):
    """Textbook amplitude estimation, on a register whose size M is a power of two.

    A circuit of [Brassard et al. (2000)](https://arxiv.org/abs/quant-ph/0005055) lands within
    π/M of the angle with probability 8/π² or more, and the binomial tail gives the number of
    circuits for a median. If the queries do not pay for that many, the interval is [0, 1].

    Args:
        backend: `"law"` samples the closed form, `"statevector"` runs the circuit.
        noise: the chance that a query depolarises the whole register. It is taken as known.
        max_run: the most queries that one circuit may hold.
        **fields: those that a subclass declares.
    """

    sizes_only_double: ClassVar[bool] = True
    multivariate_from: ClassVar[float] = 27

    def plan(self, queries: Int[Array, ""], failure: Scalar | None) -> Plan:
        success = fejer.WITHIN_ONE_STEP * (1 if self.noise is None else 1 - _BEARABLE_LOSS)
        needed = jnp.int32(1) if failure is None else repeats_for(failure, success)
        loss = 0.5 if failure is None else _BEARABLE_LOSS
        length = self.longest_run(queries // needed.astype(jnp.result_type(queries)), loss)
        affordable = (length > 0) & (needed <= MOST_REPEATS)
        size = jnp.where(affordable, fejer.power_of_two_below((length + 1) // 2), 1)
        radius = jnp.full((), jnp.pi) / (1.0 if failure is None else size.astype(float))
        return Plan(size, jnp.where(affordable, needed, 1), jnp.zeros(()), radius)

    def error_density(self, error: Float[Array, " *shape"], plan: Plan) -> Float[Array, " *shape"]:
        size = plan.size.astype(float)
        return size / jnp.pi * jnp.sinc(size * error / jnp.pi) ** 2

    def _repeats_runs(self) -> bool:
        return True

    def _read_law(self, angle: Scalar, plan: Plan, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        readout, score = fejer.sample(angle / jnp.pi, plan.size, key)
        return _angle_of(readout, plan.size), score / jnp.pi

    def _read_statevector(self, branches: Array, plan: Plan, key: PRNGKeyArray) -> Scalar:
        register = branches.shape[0]
        law = readout_law(branches, jnp.ones(register, complex))
        # The transform of a padded register holds that of the M-point one at this stride.
        stride = register // plan.size
        on_grid = jnp.arange(register, dtype=jnp.int32) % stride == 0
        return _angle_of(categorical(key, jnp.where(on_grid, law, 0.0)) // stride, plan.size)

    def _read_noise(self, plan: Plan, key: PRNGKeyArray) -> Scalar:
        return _angle_of(
            (uniform(key) * plan.size.astype(float)).astype(plan.size.dtype), plan.size
        )


def _angle_of(readout: Int[Array, ""], size: Int[Array, ""]) -> Scalar:
    return jnp.pi * (jnp.minimum(readout, size - readout).astype(float) / size.astype(float))

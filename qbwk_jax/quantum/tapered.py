"""Amplitude estimation in one circuit, with a Kaiser window on the phase register."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from qbwk_jax.numerics.randomness import categorical, derive, uniform
from qbwk_jax.quantum import kaiser, medians
from qbwk_jax.quantum.estimator import Plan, Scalar, fold
from qbwk_jax.quantum.medians import MOST_REPEATS
from qbwk_jax.quantum.phase import PhaseEstimator
from qbwk_jax.quantum.statevector import readout_law

_REPEATS = (1, 3, 5, 7, 11, 15, 21, 31, 45, 63, 91, 127, 181, MOST_REPEATS)
_SINGLE_RUN_TAPER = 3.5  # About the least variance, with 0.5% of the mass outside the main lobe.
_SHIFTS = 64


class TaperedQAE(PhaseEstimator):
    """The default estimator: C1 is about 1.2, where the canonical one has over 20.

    The register is prepared in a Kaiser window with a random phase offset, which makes the error
    independent of the mean. The window is sampled at a random shift too, drawn in proportion to
    its squared norm, which makes the error law that of the continuous window at every size.
    Under noise or a cap, it takes the median of shorter circuits where that is narrower.

    Windows of this kind are studied by [Patel et al. (2024)](https://arxiv.org/abs/2403.18927).

    Args:
        backend: `"law"` samples the closed form, `"statevector"` runs the circuit.
        noise: the chance that a query depolarises the whole register. It is taken as known.
        max_run: the most queries that one circuit may hold.
        **fields: those that a subclass declares.

    Examples:
        >>> coin = qb.quantum.Oracle.bernoulli(0.3)
        >>> estimate = qb.TaperedQAE().estimate(coin, 4096, 1e-6, jax.random.key(0))
        >>> bool(0.28 < estimate.lower < 0.3 < estimate.upper < 0.32)
        True
    """

    multivariate_from: ClassVar[float] = 8400

    def plan(self, queries: Int[Array, ""], failure: Scalar | None) -> Plan:
        once = jnp.int32(1)
        if failure is None:
            # Information for each query, N·e^(-pN) or so, peaks near one fault in a circuit.
            size = (jnp.maximum(self.longest_run(queries, 0.5), 1) + 1) // 2
            taper = jnp.full((), _SINGLE_RUN_TAPER)
            return Plan(size, once, taper, jnp.full((), jnp.pi / 2))
        if not self._repeats_runs():
            size, taper = (queries + 1) // 2, kaiser.taper_for(failure)
            return Plan(size, once, taper, kaiser.half_width(taper) / size.astype(float))
        repeats = jnp.array(_REPEATS, jnp.int32)
        allowed = jnp.where(repeats == 1, failure, medians.allowed_miss_rates(failure, _REPEATS))
        length = self.longest_run(queries // repeats, allowed / 2)
        size = jnp.maximum((length + 1) // 2, 1)
        lost = (
            0.0
            if self.noise is None
            else -jnp.expm1((2 * size - 1).astype(float) * jnp.log1p(-self.noise))
        )
        taper = kaiser.taper_for(jnp.maximum(allowed - lost, allowed / 2))
        radius = jnp.where(length > 0, kaiser.half_width(taper) / size.astype(float), jnp.inf)
        best = jnp.argmin(radius)
        return Plan(size[best], repeats[best], taper[best], radius[best])

    def error_density(self, error: Float[Array, " *shape"], plan: Plan) -> Float[Array, " *shape"]:
        size = plan.size.astype(float)
        return size * kaiser.density(size * error, plan.taper)

    def _repeats_runs(self) -> bool:
        return self.noise is not None or self.max_run is not None

    def _read_law(self, angle: Scalar, plan: Plan, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        size, error = plan.size.astype(float), kaiser.sample(plan.taper, key)
        return fold(angle + error / size), -size * kaiser.log_density_slope(error, plan.taper)

    def _read_statevector(self, branches: Array, plan: Plan, key: PRNGKeyArray) -> Scalar:
        register = branches.shape[0]
        window, offset = random_window(plan, register, key)
        readout = categorical(derive(key, 2), readout_law(branches, window))
        return fold(jnp.pi * (readout.astype(float) + offset) / register)

    def _read_noise(self, plan: Plan, key: PRNGKeyArray) -> Scalar:
        return uniform(key) * (jnp.pi / 2)


def random_window(
    plan: Plan, register: int, key: PRNGKeyArray
) -> tuple[Complex[Array, " register"], Scalar]:
    """The phase register's first state, unnormalised, and the offset to add to its readout."""
    values = jnp.arange(register, dtype=float)
    offset, within = uniform(derive(key, 0), (2,))

    def window(shift: Array, at: Array) -> Array:
        return kaiser.window(2 * (at + shift) / plan.size.astype(float) - 1, plan.taper)

    # A long window has the same norm at every shift, to within 1/M² of its tiny ends.
    shifts = (jnp.arange(_SHIFTS, dtype=float) + within) / _SHIFTS
    norms = (window(shifts[:, None], values[None, :_SHIFTS]) ** 2).sum(axis=1)
    shift = shifts[categorical(derive(key, 1), jnp.where(plan.size <= _SHIFTS, norms, 1.0))]
    phases = jnp.exp(-2j * (jnp.pi * offset * values / register).astype(complex))
    return window(shift, values).astype(complex) * phases, offset

"""Amplitude estimation without a phase register: Grover iterates, and one measured qubit."""

from typing import Any, ClassVar, NamedTuple, TypeGuard

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base.errors import InputError, concrete, require
from qbwk_jax.base.modules import overrides
from qbwk_jax.numerics import binomial
from qbwk_jax.numerics.arrays import as_float, first, pick, ratio
from qbwk_jax.numerics.loops import counted_while
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.numerics.special import sine
from qbwk_jax.quantum.estimator import (
    LEARN,
    ONLY_Q_SHOTS,
    USUAL_FAILURE,
    Estimate,
    Plan,
    QuantumEstimator,
    Scalar,
    from_angles,
)
from qbwk_jax.quantum.faults import MOST_TURN, Faults, as_last_argument, faults_of
from qbwk_jax.quantum.oracle import Oracle

Values = Float[Array, " *shape"]
_BEARABLE_LOSS = 0.4  # N·v², the information in a query, peaks at N = 0.5 / noise.
_SHOTS_FOR_A_LEVEL = 8.0  # Times ln(2 / failure): the next stage can then be twice as deep.
_CANDIDATES = 32


class _Stage(NamedTuple):
    """The interval on θ so far. It lies within one monotone branch of sin²(length · θ)."""

    lower: Scalar
    upper: Scalar
    angle: Scalar
    length: Scalar
    shots: Scalar
    left: Int[Array, ""]
    score: Scalar


class Shots(QuantumEstimator):
    """Amplitude estimation with no ancilla and no controlled oracle.

    A shot of N = 2k + 1 queries prepares the state, applies k Grover iterates and measures the
    marked qubit. It reads 1 with the chance v·sin²(Nθ) + (1 - v)/2, where v = (1 - noise)^N.

    For an interval, stages of shots grow as deep as the interval so far leaves unambiguous, as in
    [Grinko et al. (2021)](https://arxiv.org/abs/1912.05559). Each stage has an exact binomial
    interval, and a share of the failure rate in proportion to its queries. `Thompson` instead
    takes each shot into its posterior.

    Args:
        backend: `"law"` samples the closed form, `"statevector"` applies the iterates.
        noise: the chance that a query depolarises the whole register, which is taken as known.
            With `"learn"`, `Thompson` learns it and the readout errors from its shots.
        max_run: the most queries that one shot may hold.
        bias: for `Thompson`, the largest over-rotation to allow for, in radians.
        **fields: those that a subclass declares.

    Examples:
        >>> coin = qb.quantum.Oracle.bernoulli(0.3)
        >>> estimate = qb.Shots(noise=1e-3).estimate(coin, 100_000, 1e-6, jax.random.key(0))
        >>> bool(0.297 < estimate.lower < 0.3 < estimate.upper < 0.303)
        True
    """

    learns_noise: bool | None = eqx.field(static=True, default=None, kw_only=True)
    bias: Scalar | None = eqx.field(default=None, kw_only=True)
    radius_falls_as_one_over_n: ClassVar[bool] = False

    def __init__(
        self,
        *,
        backend: str = "law",
        noise: ArrayLike | str | None = None,
        max_run: int | None = None,
        bias: ArrayLike | None = None,
        **fields: Any,
    ) -> None:
        if isinstance(noise, str):
            if noise != LEARN:
                raise InputError(f"noise must be a rate or '{LEARN}', but it is {noise!r}.")
            noise, fields = None, fields | {"learns_noise": True}
        if bias is not None:
            rule = "an angle in radians, from 0 to π/4"
            require("bias", bias, lambda x: (x >= 0) & (x <= MOST_TURN) & (x.ndim == 0), rule)
            known = concrete(bias)
            fields |= {"bias": as_float(bias)} if known is None or known > 0 else {}
        super().__init__(backend=backend, noise=noise, max_run=max_run, **fields)

    def longest_shot(self) -> Scalar:
        """Beyond it, noise outweighs depth, or rounding blurs Nθ."""
        longest = self.longest_run(jnp.asarray(_resolved_length()), _BEARABLE_LOSS)
        return jnp.maximum(longest, 1).astype(float)

    def longest_shot_at_all(self) -> Scalar:
        """The same, whatever the noise."""
        resolved = as_float(_resolved_length())
        return resolved if self.max_run is None else jnp.minimum(resolved, as_float(self.max_run))

    def length_below(self, queries: Values) -> Values:
        """The longest shot that so many queries pay for. Only a learner of the noise has echoes."""
        if self.max_run is not None:
            queries = jnp.minimum(queries, self.max_run.astype(float))
        return jnp.maximum(queries, 1) if self.learns_noise else odd_below(queries)

    def score(
        self,
        angle: Values,
        length: Values,
        shots: Values,
        ones: Values,
        faults: Faults | None = None,
    ) -> Values:
        """d log P(so many `ones`) / d mean."""
        chance = self.chance(angle, length, *as_last_argument(faults))
        contrast = self.intact(length) if faults is None else faults.contrast(length)
        slope = contrast * length * ratio(sine(2 * length * angle), sine(2 * angle))
        return ratio(ones - shots * chance, chance * (1 - chance)) * slope

    def plan(self, queries: Int[Array, ""], failure: Scalar | None) -> Plan:
        """The stages depend on what is measured, so the radius is a typical one."""
        level, count = 1.0 if failure is None else jnp.log(4 / failure), queries.astype(float)
        length = jnp.clip(count / (3 * _SHOTS_FOR_A_LEVEL * level), 1, self.longest_shot())
        radius = jnp.sqrt(level / (1.5 * length * count)) / self.intact(length)
        return Plan((queries + 1) // 2, jnp.int32(1), jnp.zeros(()), radius, failure)

    def measure(
        self, oracle: Oracle, plan: Plan, key: PRNGKeyArray, register: int | None
    ) -> tuple[Estimate, Scalar]:
        truth, failure = (
            oracle.angle,
            jnp.asarray(USUAL_FAILURE if plan.failure is None else plan.failure),
        )
        rate = failure / plan.queries.astype(float)  # For each query.
        faults = as_last_argument(faults_of(oracle))
        if doubts_processor(self):
            raise InputError(f"An interval from shots needs the faults to be known. {ONLY_Q_SHOTS}")

        def advance(step: Array, last: _Stage) -> _Stage:
            length, count = self._next_shots(last, rate)
            shots = count.astype(float)
            chance = (
                self.chance_on(oracle, length) if register else self.chance(truth, length, *faults)
            )
            ones = binomial.draw(derive(key, step), shots, chance)
            below, above = binomial.exact_radii(ones, shots - ones, rate * shots * length)
            shares = ones / shots + jnp.stack([-below, jnp.zeros(()), above])
            angles = self._angles_for(shares, length, last)
            left = last.left - count * length.astype(count.dtype)
            score = last.score + self.score(truth, length, shots, ones, *faults)
            return _Stage(angles.min(), angles.max(), angles[1], length, shots, left, score)

        zero, quarter = jnp.zeros(()), jnp.full((), jnp.pi / 4)
        start = _Stage(zero, 2 * quarter, quarter, zero + 1, zero, plan.queries, zero)
        end = counted_while(lambda _, s: s.left >= s.length.astype(s.left.dtype), advance, start)
        slack = 8 * jnp.finfo(truth.dtype).eps
        lower, upper = end.lower * (1 - slack), end.upper * (1 + slack)
        return from_angles(end.angle, lower, upper, plan.queries), end.score

    def _next_shots(self, last: _Stage, rate: Scalar) -> tuple[Scalar, Int[Array, ""]]:
        """The most telling length that is unambiguous and affordable, and how many to take."""
        left = last.left.astype(float)

        def enough(length: Scalar) -> Scalar:
            level = jnp.maximum(jnp.log(2 / (32 * rate * length)), 2.0)
            return _SHOTS_FOR_A_LEVEL * level / self.intact(length) ** 2

        unambiguous = ratio(jnp.pi / 2, last.upper - last.lower, jnp.inf)
        allowed = jnp.minimum(self.longest_shot(), 2 * left / enough(2 * last.length))
        steps = 1 - jnp.arange(_CANDIDATES, dtype=float) / (1.25 * _CANDIDATES)
        lengths = odd_below(jnp.minimum(unambiguous, allowed) * steps)
        fits = _unambiguous(lengths, last) & (lengths <= left)
        lengths, fits = jnp.append(lengths, last.length), jnp.append(fits, True)
        visible = self.intact(lengths) ** 2
        swing = visible * sine(2 * lengths * last.angle) ** 2 + 1e-6
        merit = jnp.where(fits, lengths * swing / (1 - visible + swing), 0.0)
        length = pick(lengths, first(merit == merit.max()))
        shots = jnp.maximum(enough(length), jnp.where(length > last.length, 0, 2 * last.shots))
        is_last = (3 * shots * length > left) | (unambiguous > 4 * allowed)
        is_last |= 2 * length > self.longest_shot()
        affordable = last.left // length.astype(last.left.dtype)
        return length, jnp.where(is_last, affordable, jnp.ceil(shots).astype(affordable.dtype))

    def _angles_for(self, chances: Values, length: Scalar, last: _Stage) -> Values:
        """The angles within the last interval at which a shot has these chances."""
        if self.noise is not None:
            chances = 0.5 + (chances - 0.5) / self.intact(length)
        chances = jnp.clip(chances, 0, 1)
        branch = jnp.floor(length * (last.lower + last.upper) / jnp.pi)
        rising = jnp.arctan2(jnp.sqrt(chances), jnp.sqrt(1 - chances))
        turned = branch * (jnp.pi / 2) + jnp.where(branch % 2 == 0, rising, jnp.pi / 2 - rising)
        return jnp.clip(turned / length, last.lower, last.upper)


def is_plain_shots(estimator: object) -> TypeGuard[Shots]:
    """Whether single shots may be taken in place of its estimates."""
    return isinstance(estimator, Shots) and not overrides(estimator, "estimate", "measure")


def doubts_processor(estimator: object) -> bool:
    """Whether it learns the noise, or allows for a bias."""
    return isinstance(estimator, Shots) and (
        bool(estimator.learns_noise) or estimator.bias is not None
    )


def is_echo(length: Values) -> Bool[Array, " *shape"]:
    """A shot of even length undoes each query with the next, so it shows nothing but faults."""
    return length == 2 * jnp.floor(length / 2)


def echo_bit(length: Values) -> Bool[Array, " *shape"]:
    """What an echo reads without faults. One of 4k queries ends with a flip of the qubit."""
    return is_echo(length / 2)


def _resolved_length() -> int:
    return round(2.0**-7 / jnp.finfo(jnp.zeros(()).dtype).eps)


def odd_below(length: Values) -> Values:
    return jnp.maximum(2 * jnp.floor((length - 1) / 2) + 1, 1)


def _unambiguous(lengths: Values, stage: _Stage) -> Bool[Array, " *shape"]:
    """Whether no turning point of sin²(Nθ) lies inside the interval."""
    low, high = (lengths * (end / (jnp.pi / 2)) for end in (stage.lower, stage.upper))
    return jnp.minimum(high, lengths) <= jnp.floor(low) + 1

"""Amplitude estimation without a phase register: Grover iterates, and one measured qubit."""

from typing import ClassVar, NamedTuple, TypeGuard

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base.modules import overrides
from qbwk_jax.numerics import binomial
from qbwk_jax.numerics.arrays import first, pick, ratio
from qbwk_jax.numerics.loops import counted_while
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.numerics.special import sine
from qbwk_jax.quantum.estimator import (
    USUAL_FAILURE,
    Estimate,
    Plan,
    QuantumEstimator,
    Scalar,
    from_angles,
)
from qbwk_jax.quantum.oracle import Oracle

Values = Float[Array, " *shape"]
_BEARABLE_LOSS = 0.4  # N·v², the information in a query, peaks at N = 0.5 / noise.
_SHOTS_FOR_A_LEVEL = 8.0  # Times ln(2/δ): enough for the next stage to be about twice as deep.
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
        noise: the chance that a query depolarises the whole register. It is taken as known.
        max_run: the most queries that one shot may hold.
        **fields: those that a subclass declares.

    Example:
        >>> coin = qb.quantum.Oracle.bernoulli(0.3)
        >>> estimate = qb.Shots(noise=1e-3).estimate(coin, 100_000, 1e-6, jax.random.key(0))
        >>> bool(0.297 < estimate.lower < 0.3 < estimate.upper < 0.303)
        True
    """

    radius_falls_as_one_over_n: ClassVar[bool] = False

    def longest_shot(self) -> Scalar:
        """Beyond it, noise outweighs depth, or rounding blurs Nθ."""
        resolved = round(2.0**-7 / jnp.finfo(jnp.zeros(()).dtype).eps)
        longest = self.longest_run(jnp.asarray(resolved), _BEARABLE_LOSS)
        return jnp.maximum(longest, 1).astype(float)

    def score(self, angle: Values, length: Values, shots: Values, ones: Values) -> Values:
        """d log P(so many `ones`) / d mean."""
        chance = self.chance(angle, length)
        slope = self.intact(length) * length * ratio(sine(2 * length * angle), sine(2 * angle))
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

        def advance(step: Array, last: _Stage) -> _Stage:
            length, count = self._next_shots(last, rate)
            shots = count.astype(float)
            chance = self.chance_on(oracle, length) if register else self.chance(truth, length)
            ones = binomial.draw(derive(key, step), shots, chance)
            below, above = binomial.exact_radii(ones, shots - ones, rate * shots * length)
            shares = ones / shots + jnp.stack([-below, jnp.zeros(()), above])
            angles = self._angles_for(shares, length, last)
            left = last.left - count * length.astype(count.dtype)
            score = last.score + self.score(truth, length, shots, ones)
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


def odd_below(length: Values) -> Values:
    return jnp.maximum(2 * jnp.floor((length - 1) / 2) + 1, 1)


def _unambiguous(lengths: Values, stage: _Stage) -> Bool[Array, " *shape"]:
    """Whether no turning point of sin²(Nθ) lies inside the interval."""
    low, high = (lengths * (end / (jnp.pi / 2)) for end in (stage.lower, stage.upper))
    return jnp.minimum(high, lengths) <= jnp.floor(low) + 1

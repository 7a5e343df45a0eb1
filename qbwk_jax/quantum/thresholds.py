"""Threshold tests: one circuit that almost never passes unless a mean lies below a threshold."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from qbwk_jax.base.errors import InputError, concrete, require, whole_number, without_derivative
from qbwk_jax.numerics.arrays import as_float, ratio
from qbwk_jax.numerics.randomness import typed, uniform
from qbwk_jax.numerics.special import angle_of, cosine, sine
from qbwk_jax.quantum import signal_processing
from qbwk_jax.quantum.estimator import Scalar, Values
from qbwk_jax.quantum.faults import Faults, faults_of
from qbwk_jax.quantum.oracle import Oracle
from qbwk_jax.quantum.requests import IS_DRAWN
from qbwk_jax.quantum.shots import Shots

# A test's length times half of its window. Stronger tests give no more evidence for each query.
STRENGTH = 4.0
SHORTEST_TEST = 6  # Its window spans nearly all angles.
_RIPPLE = math.cosh(STRENGTH) ** -2  # The mean chance of a pass outside the window.
_MARGIN = 3e-5  # The rotations are found from logarithms of both outcomes' chances.
_BEARABLE_LOSS = 0.01
_LONGEST_ON_A_STATEVECTOR = 255


class Thresholds(Shots):
    """Shots, and threshold tests by quantum signal processing, which take one more qubit.

    A test of N queries has a window that reaches from its threshold down by 8/N, in the angle θ
    where the mean is sin²θ. In the window's middle it passes almost surely. Outside, and so at any
    mean above the threshold, it passes with a chance of at most 0.003. `Thompson` uses such tests
    to set an arm aside, and intervals are those of `Shots`.

    Args:
        backend: `"law"` samples the closed form, `"statevector"` applies the circuit.
        noise: as for `Shots`. A policy that must learn it takes no tests.
        max_run: the most queries that one shot or test may hold.
        bias: as for `Shots`. A policy that must allow for one takes no tests.
        **fields: those that a subclass declares.

    Examples:
        >>> coin, tests = qb.quantum.Oracle.bernoulli(0.49), qb.Thresholds()
        >>> tuple(round(float(tests.pass_chance(coin, at, 400)), 2) for at in (0.5, 0.49))
        (1.0, 0.0)
    """

    def pass_chance(self, oracle: Oracle, threshold: ArrayLike, queries: ArrayLike) -> Scalar:
        """The exact law of a test.

        Args:
            oracle: of the random variable.
            threshold: a mean. The window below it must not reach past 0.
            queries: of the test, inverse calls included.

        Returns:
            The chance that it passes.
        """
        require_window(threshold, queries)
        if self.max_run is not None and concrete(self.max_run) is not None:
            require("queries", queries, lambda x: x <= int(self.max_run or 0), "at most max_run")
        edge, length = angle_of(as_float(threshold)), as_float(queries)
        if self.backend == "law":
            return self.chance_of_test(oracle.angle, edge, length, faults_of(oracle))
        longest = whole_number("queries", queries, 1, _LONGEST_ON_A_STATEVECTOR)
        return self.chance_of_test_on(oracle, edge, length, longest)

    def test(
        self, oracle: Oracle, threshold: ArrayLike, queries: ArrayLike, key: PRNGKeyArray
    ) -> Bool[Array, ""]:
        """Run one test.

        Args:
            oracle: of the random variable.
            threshold: as for `pass_chance`.
            queries: likewise.
            key: for the draw.

        Returns:
            Whether it passed.
        """
        chance = self.pass_chance(without_derivative(oracle, IS_DRAWN), threshold, queries)
        return uniform(typed(key)) < chance

    def chance_of_test(
        self, angle: Values, edge: Values, length: Values, faults: Faults | None
    ) -> Values:
        return self._spoilt(ideal_chance(angle, edge, length), length, faults)

    def chance_of_test_on(
        self, oracle: Oracle, edge: Scalar, length: Scalar, longest: int = _LONGEST_ON_A_STATEVECTOR
    ) -> Scalar:
        queries = length.astype(jnp.int32)
        done = signal_processing.applied(oracle, rotations(edge, queries, longest), queries)
        return self._spoilt(done.chance, length, faults_of(oracle))

    def score_of_test(
        self, angle: Scalar, edge: Scalar, length: Scalar, passed: Scalar, faults: Faults | None
    ) -> Scalar:
        """d log P(this outcome) / d mean."""
        chance, slope = jax.value_and_grad(self.chance_of_test)(angle, edge, length, faults)
        return ratio(passed - chance, chance * (1 - chance)) * ratio(slope, sine(2 * angle))

    def longest_test(self) -> Scalar:
        """Beyond it, noise would pass far more tests than the law does."""
        longest = self.longest_run(self.longest_shot().astype(int), _BEARABLE_LOSS).astype(float)
        return longest if self.backend == "law" else jnp.minimum(longest, _LONGEST_ON_A_STATEVECTOR)

    def false_pass(self, length: Scalar) -> Scalar:
        """The mean chance of a pass outside the window, under the noise that it assumes."""
        return self._spoilt(jnp.asarray(_MARGIN + _RIPPLE), length, None)


def ideal_chance(angle: Values, edge: Values, length: Values) -> Values:
    """A polynomial of degree N in the mean: one lobe for each of the eigenphases ±2θ."""
    half = STRENGTH / length
    lobes = _lobe(angle - (edge - half), half, length) + _lobe(angle + (edge - half), half, length)
    return _MARGIN + (1 - 2 * _MARGIN) / (1 + _RIPPLE) * lobes


def rotations(edge: Scalar, queries: ArrayLike, longest: int) -> signal_processing.Rotations:
    """Of the added qubit, which then reads 0 for a pass."""
    angles = signal_processing.circle_for(longest + 1) / 2
    chances = ideal_chance(angles, edge, as_float(queries))
    return signal_processing.with_chance(chances, queries, longest + 1)


def require_window(threshold: ArrayLike, queries: ArrayLike) -> None:
    require("threshold", threshold, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
    require("queries", queries, lambda x: (x >= 1) & (x % 1 == 0), "a whole number from 1 up")
    if (mean := concrete(threshold)) is None or (length := concrete(queries)) is None:
        return
    if length < (least := math.ceil(2 * STRENGTH / math.asin(math.sqrt(mean)))):
        raise InputError(
            f"A test at the threshold {mean:g} needs at least {least:,} queries, or its window "
            f"would reach below a mean of 0. It has {length}."
        )


def _lobe(offset: Values, half: Values, length: Values) -> Values:
    """Dolph and Chebyshev's window, squared: T_N(cos offset / cos half), over its peak."""
    inside = sine(half - offset) * sine(half + offset)
    root = jnp.sqrt(jnp.maximum(jnp.abs(inside), jnp.finfo(inside.dtype).tiny))

    def within(root: Values) -> Values:
        return jnp.cosh(length * jnp.arcsinh(root / cosine(half)))

    beyond = cosine(length * jnp.arctan2(root, jnp.abs(cosine(offset))))
    value = jnp.where(inside > 0, within(jnp.where(inside > 0, root, 0.0)), beyond)
    return (value / within(sine(half))) ** 2

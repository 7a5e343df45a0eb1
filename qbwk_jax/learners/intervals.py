"""Classical confidence intervals for a mean in [0, 1] (Lemma 1)."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base.modules import Module
from qbwk_jax.numerics import binomial
from qbwk_jax.numerics.arrays import Sum
from qbwk_jax.numerics.loops import repeat
from qbwk_jax.numerics.randomness import derive, uniform
from qbwk_jax.quantum.estimator import Estimate
from qbwk_jax.quantum.oracle import Oracle
from qbwk_jax.quantum.requests import checked_request

Values = Float[Array, " *shape"]
Scalar = Float[Array, ""]
_BLOCK = 1024


class ClassicalEstimator(Module):
    """The sample mean, with an interval that misses at no more than a given rate.

    A subclass defines `radii`. Policies call that alone, since they gather samples one by one.
    """

    @abc.abstractmethod
    def radii(
        self, count: Values, mean: Values, variance: Values | None, failure: Float[Array, ""]
    ) -> tuple[Values, Values]:
        """How far the interval reaches, entry by entry.

        Args:
            count: of the samples.
            mean: of the samples.
            variance: of the samples, or None for coins.
            failure: the rate at which the interval may miss.

        Returns:
            The distances below and above `mean`.
        """

    def estimate(
        self, oracle: Oracle, queries: ArrayLike, failure: ArrayLike, key: PRNGKeyArray
    ) -> Estimate:
        """Estimate the mean from `queries` samples.

        Args:
            oracle: of the random variable.
            queries: how many samples to take.
            failure: the rate at which the interval may miss.
            key: for the draws.

        Returns:
            The estimate, its interval, and the queries that it took.
        """
        oracle, queries, failure = checked_request(oracle, queries, failure)
        block = min(queries, _BLOCK) if isinstance(queries, int) else _BLOCK
        totals, queries = jnp.cumsum(oracle.probabilities), jnp.asarray(queries).astype(jnp.int32)

        def add_block(index: Array, sums: Sum) -> Sum:
            rows = jnp.searchsorted(
                totals, uniform(derive(key, index), (block,)) * totals[-1], side="right"
            )
            values = jnp.take(oracle.values, rows, axis=0, mode="clip").T
            values = jnp.where(
                jnp.broadcast_to(index * block + jnp.arange(block) < queries, values.shape),
                values,
                0.0,
            )
            return sums.add(jnp.stack([values.sum(axis=-1), (values**2).sum(axis=-1)]))

        sums = repeat(-(-queries // block), add_block, Sum.zeros(2, *oracle.values.shape[1:]))
        mean, square = sums.value / queries.astype(float)
        count = jnp.full_like(mean, queries)
        below, above = self._radii_on(oracle, count, mean, square - mean**2, failure)
        return Estimate(mean, jnp.maximum(mean - below, 0), jnp.minimum(mean + above, 1), queries)

    def _radii_on(
        self, oracle: Oracle, count: Values, mean: Values, variance: Values, failure: Scalar
    ) -> tuple[Values, Values]:
        return self.radii(count, mean, variance, failure)


class Hoeffding(ClassicalEstimator):
    """The radius √(ln(2 / failure) / 2n), which ignores the variance.

    It is [Hoeffding's (1963)](https://doi.org/10.1080/01621459.1963.10500830), and the paper's
    kind of interval.
    """

    def radii(
        self, count: Values, mean: Values, variance: Values | None, failure: Float[Array, ""]
    ) -> tuple[Values, Values]:
        radius = jnp.sqrt(jnp.log(2 / failure) / (2 * count))
        return radius, radius


class Bernstein(ClassicalEstimator):
    """The default: an interval that adapts to the variance.

    It inverts Chernoff's bound through KL(p, q) ≥ (p - q)² / 2m(1 - m) at m = (p + 2q) / 3, which
    is a quadratic and exact to third order. Unless the outcomes are coins, it also takes the
    empirical Bernstein bound of [Maurer and Pontil (2009)](https://arxiv.org/abs/0907.3740), with
    a tenth of the failure rate.

    Examples:
        >>> coin = qb.quantum.Oracle.bernoulli(0.3)
        >>> estimate = qb.Bernstein().estimate(coin, 4096, 1e-6, jax.random.key(0))
        >>> bool(estimate.lower < 0.3 < estimate.upper)
        True
    """

    def radii(
        self, count: Values, mean: Values, variance: Values | None, failure: Float[Array, ""]
    ) -> tuple[Values, Values]:
        level = jnp.log(2 / (failure if variance is None else 0.9 * failure)) / count
        square, linear = 1 + 8 / 9 * level, 2 / 3 * level * (1 - 2 * mean)
        root = jnp.sqrt(linear**2 + 2 * square * level * jnp.maximum(mean * (1 - mean), 0))
        below, above = (root - linear) / square, (root + linear) / square
        if variance is None:
            return below, above
        level = jnp.log(40 / failure) / jnp.maximum(count - 1, 1e-6)
        noise = 4 * jnp.finfo(mean.dtype).eps * mean  # The variance is a difference of two moments.
        empirical = jnp.sqrt(2 * (jnp.maximum(variance, 0) + noise) * level) + 7 / 3 * level
        return jnp.minimum(below, empirical), jnp.minimum(above, empirical)


class ClopperPearson(Bernstein):
    """The exact binomial interval on coins, and `Bernstein` on any other outcomes.

    On coins `Bernstein` misses at about a twentieth of its failure rate, where `tapered` uses
    all of it. The interval of [Clopper and Pearson (1934)](https://doi.org/10.1093/biomet/26.4.404)
    leaves the classical side nothing to spare.
    """

    def radii(
        self, count: Values, mean: Values, variance: Values | None, failure: Float[Array, ""]
    ) -> tuple[Values, Values]:
        if variance is not None:
            return super().radii(count, mean, variance, failure)
        heads = jnp.round(count * mean)
        return binomial.exact_radii(heads, count - heads, failure)

    def _radii_on(
        self, oracle: Oracle, count: Values, mean: Values, variance: Values, failure: Scalar
    ) -> tuple[Values, Values]:
        coin = ((oracle.values == 0) | (oracle.values == 1)).all(axis=0)
        exact, general = (self.radii(count, mean, spread, failure) for spread in (None, variance))
        return jax.tree.map(lambda a, b: jnp.where(coin, a, b), exact, general)

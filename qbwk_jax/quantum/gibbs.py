"""Gibbs samplers for the game solver: draw index i with probability ∝ exp(scoreᵢ).

A score is an entry of A·x, where x is the opponent's weighted history. The simulation holds the
scores; a sampler's cost is what it would take without them. QRAM is assumed to give a state whose
marked qubit has a score, less its ceiling, for its mean, at one query of the matrix. Signal
processing turns that into a chance of accepting (van Apeldoorn and Gilyén, 2019).
"""

import abc
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.base.modules import Module, optional_flag
from qbwk_jax.numerics.randomness import categorical, derive, uniform
from qbwk_jax.quantum import kaiser, polynomials
from qbwk_jax.quantum.amplification import amplify, find_largest
from qbwk_jax.quantum.estimator import fold

Scalar = Float[Array, ""]
Scores = Float[Array, " size"]
DRAW_ERROR = 1e-3  # In total variation. It lies below the step of any game that can be played.
_LEAST_CHANCE = 0.02  # Of accepting at the ceiling's weight, times the number of scores.
_HINT_BATCH = 32
_HINT_PADDING = 6.0  # Added to each count, so that the hint lies above the true probability.


class Hint(NamedTuple):
    """What a sampler keeps between refreshes: exp(ceiling) lies above exp(scores)."""

    ceiling: Scores
    log_total: Scalar  # An estimate of ln Σ exp(scores) at the refresh.


class Cost(NamedTuple):
    queries: Scalar
    writes: Scalar


class GibbsSampler(Module):
    """Scores start at 0, and move by at most 1 between two calls of `refresh`."""

    uses_qram: ClassVar[bool] = True

    def init(self, size: int) -> Hint:
        return Hint(jnp.ones(size), jnp.log(jnp.full((), float(size))))

    def refresh(
        self, hint: Hint, scores: Scores, norm: Scalar, period: Int[Array, ""], key: PRNGKeyArray
    ) -> tuple[Hint, Cost]:
        """The hint for the next `period` samples."""
        return hint, Cost(jnp.zeros(()), jnp.zeros(()))

    @abc.abstractmethod
    def sample(
        self, hint: Hint, scores: Scores, norm: Scalar, key: PRNGKeyArray
    ) -> tuple[Int[Array, ""], Cost]:
        """An index, and its cost. `norm` is ‖x‖₁."""


class ClassicalGibbs(GibbsSampler):
    """Keeps every score current, which reads one whole row or column for each sample."""

    uses_qram: ClassVar[bool] = False

    def sample(
        self, hint: Hint, scores: Scores, norm: Scalar, key: PRNGKeyArray
    ) -> tuple[Int[Array, ""], Cost]:
        index = categorical(key, jnp.exp(scores - scores.max()))
        return index, Cost(jnp.full((), float(scores.size)), jnp.zeros(()))


class _Rejecting(GibbsSampler):
    """Proposes in proportion to exp(ceiling), and amplifies the chance of accepting.

    By the `formula`, weights are exact, and a preparation or a comparison takes 1 + ‖x‖₁ queries.
    """

    formula: bool | None = optional_flag()

    def acceptance(self, scores: Scores, ceiling: Scores) -> tuple[Scores, Scalar]:
        """The weights that it really draws by, and its chance of accepting."""
        top = ceiling.max()
        if self.formula:
            weights = jnp.exp(jnp.minimum(scores, ceiling) - top)
        else:
            floor = 2 * weight_error(scores.size)
            weights = jnp.exp(ceiling - top) * (polynomials.weight(scores - ceiling) + floor)
        return weights, weights.sum() / jnp.exp(ceiling - top).sum()

    def preparation(self, ceiling: Scores, norm: Scalar) -> Scalar:
        """The queries of one: the degree of its polynomial."""
        if self.formula:
            return 1 + norm
        return polynomials.weight_degree(encoded_range(ceiling, norm), weight_error(ceiling.size))

    @property
    def _full_weight(self) -> float:
        return 1.0 if self.formula else polynomials.WEIGHT_AT_THE_CEILING

    def sample(
        self, hint: Hint, scores: Scores, norm: Scalar, key: PRNGKeyArray
    ) -> tuple[Int[Array, ""], Cost]:
        index, preparations = self._reject(scores, hint.ceiling, key)
        return index, Cost(preparations * self.preparation(hint.ceiling, norm), jnp.ones(()))

    def _reject(
        self, scores: Scores, ceiling: Scores, key: PRNGKeyArray
    ) -> tuple[Int[Array, ""], Scalar]:
        weights, chance = self.acceptance(scores, ceiling)
        least = jnp.full((), _LEAST_CHANCE * self._full_weight / scores.size)
        search = amplify(chance, least, 1000 / jnp.sqrt(least), derive(key, 0))
        return categorical(derive(key, 1), weights), search.preparations

    def _ceiling_of_the_largest(
        self, scores: Scores, norm: Scalar, count: ArrayLike, key: PRNGKeyArray
    ) -> tuple[Scores, Scalar]:
        """Their own estimates for the `count` largest, and the least of those for all others."""
        estimates, comparison = scores, 1 + norm
        if not self.formula:  # Each is rounded up to a grid, from an estimate to within ½.
            shift = uniform(derive(key, 0, 2))
            estimates = jnp.ceil(scores - shift) + shift
            taper = kaiser.taper_for(jnp.full((), DRAW_ERROR / scores.size))
            comparison = 2 * (2 * jnp.ceil(4 * norm * kaiser.half_width(taper)) + 1)  # And undone.
        held, searching = find_largest(estimates, count, key)
        least = jnp.where(held, estimates, jnp.inf).min()
        return jnp.where(held, estimates, least), searching * comparison


class UniformGibbs(_Rejecting):
    """Finds the largest score, then amplifies rejection sampling from a uniform proposal.

    Attributes:
        formula: charge each step by a formula without logarithms, and not by its polynomial.
    """

    def sample(
        self, hint: Hint, scores: Scores, norm: Scalar, key: PRNGKeyArray
    ) -> tuple[Int[Array, ""], Cost]:
        ceiling, searching = self._ceiling_of_the_largest(scores, norm, 1, derive(key, 0))
        index, cost = super().sample(hint._replace(ceiling=ceiling), scores, norm, derive(key, 1))
        return index, cost._replace(queries=cost.queries + searching)


class MultiGibbs(_Rejecting):
    """Finds the k largest scores, and proposes from those for the next k samples.

    This is the multi-Gibbs sampler of [Gao et al. (2023)](https://arxiv.org/abs/2304.14197), at
    about √(size · k) preparations for k samples. Their solver draws all k at the same scores. Ours
    lets the scores move meanwhile, so the ceiling is higher by 1.

    Attributes:
        formula: charge each step by a formula without logarithms, and not by its polynomial.
    """

    def refresh(
        self, hint: Hint, scores: Scores, norm: Scalar, period: Int[Array, ""], key: PRNGKeyArray
    ) -> tuple[Hint, Cost]:
        ceiling, searching = self._ceiling_of_the_largest(scores, norm, period, key)
        writes = jnp.minimum(period, scores.size).astype(float)
        return hint._replace(ceiling=ceiling + 1), Cost(searching, writes)


class HintedGibbs(_Rejecting):
    """Proposes from a hint that is rebuilt from fresh samples.

    The method is that of [Bouland et al. (2023)](https://arxiv.org/abs/2301.03763).
    A hint made of k samples cuts the preparations for each later one to about √(size / k). So a
    refresh takes as many samples as the hint will serve, which is 1 / step.

    Attributes:
        formula: charge each step by a formula without logarithms, and not by its polynomial.
    """

    def refresh(
        self, hint: Hint, scores: Scores, norm: Scalar, period: Int[Array, ""], key: PRNGKeyArray
    ) -> tuple[Hint, Cost]:
        def add_batch(batch: Array, carry: tuple[Scores, Scalar]) -> tuple[Scores, Scalar]:
            indices, preparations = jax.vmap(
                lambda index: self._reject(scores, hint.ceiling, derive(derive(key, batch), index))
            )(jnp.arange(_HINT_BATCH))
            counts, spent = carry
            return counts.at[indices].add(1.0), spent + preparations.sum()

        batches, start = (period + _HINT_BATCH - 1) // _HINT_BATCH, jnp.zeros_like(scores)
        counts, preparations = lax.fori_loop(
            jnp.int32(0), batches, add_batch, (start, jnp.zeros(()))
        )
        log_total, estimating = self._estimate_log_total(hint, scores, derive(key, 0, 1))
        share = jnp.minimum((counts + _HINT_PADDING) * 2 / counts.sum(), 1.0)
        # One unit for the drift until the next refresh, and a half for the estimate's error.
        ceiling = log_total + jnp.log(share) + 1.5
        queries = (preparations + estimating) * self.preparation(hint.ceiling, norm)
        return Hint(ceiling, log_total), Cost(queries, jnp.sum(counts > 0, dtype=float))

    def _estimate_log_total(
        self, hint: Hint, scores: Scores, key: PRNGKeyArray
    ) -> tuple[Scalar, Scalar]:
        """ln Σ exp(scores), by one circuit of amplitude estimation on the chance of accepting."""
        log_mass = jax.nn.logsumexp(hint.ceiling) - math.log(self._full_weight)
        least = jnp.exp(hint.log_total - 1.5 - log_mass)
        taper = jnp.full((), 8.0)
        size = jnp.ceil(5 * kaiser.half_width(taper) / jnp.sqrt(least))  # The angle to within 20%.
        angle = jnp.arcsin(jnp.sqrt(jnp.minimum(self.acceptance(scores, hint.ceiling)[1], 1.0)))
        chance = jnp.sin(fold(angle + kaiser.sample(taper, key) / size)) ** 2
        return log_mass + jnp.log(jnp.maximum(chance, least / 4)), 2 * size - 1


def encoded_range(ceiling: Scores, norm: Scalar) -> Scalar:
    """No score is further from its ceiling, so this is what a mean of 0 or 1 stands for."""
    return norm + jnp.abs(ceiling).max()


def weight_error(size: int) -> float:
    """What the polynomial may be off by, even where hardly any proposal is accepted."""
    return DRAW_ERROR * _LEAST_CHANCE * polynomials.WEIGHT_AT_THE_CEILING / (3 * size)

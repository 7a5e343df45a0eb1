"""Gibbs samplers for the game solver: draw index i with probability ∝ exp(scoreᵢ).

A score is an entry of A·x, where x is the opponent's weighted history. The simulation holds the
scores; a sampler's cost is what it would take without them. A quantum sampler's state
preparations are counted as they happen. Each is charged 1 + ‖x‖₁ matrix queries by formula: the
degree of the polynomial that turns the QRAM encoding of A·x / ‖x‖₁ into exp(A·x), less its
logarithmic factor (van Apeldoorn and Gilyén, 2019).
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.base.modules import Module
from qbwk_jax.numerics.randomness import categorical, derive
from qbwk_jax.quantum import kaiser
from qbwk_jax.quantum.amplification import amplify, find_maximum
from qbwk_jax.quantum.estimator import fold

Scalar = Float[Array, ""]
Scores = Float[Array, " size"]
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


class UniformGibbs(GibbsSampler):
    """Finds the largest score, then amplifies rejection sampling from a uniform proposal."""

    def sample(
        self, hint: Hint, scores: Scores, norm: Scalar, key: PRNGKeyArray
    ) -> tuple[Int[Array, ""], Cost]:
        largest, searching = find_maximum(scores, derive(key, 0))
        index, sampling = _reject(scores, jnp.full(scores.shape, largest), derive(key, 1))
        return index, Cost((searching + sampling) * (1 + norm), jnp.ones(()))


class HintedGibbs(GibbsSampler):
    """Proposes from a hint that is rebuilt from fresh samples.

    The method is that of [Bouland et al. (2023)](https://arxiv.org/abs/2301.03763).
    A hint made of k samples cuts the preparations for each later one to about √(size / k). So a
    refresh takes as many samples as the hint will serve, which is 1 / step.
    """

    def sample(
        self, hint: Hint, scores: Scores, norm: Scalar, key: PRNGKeyArray
    ) -> tuple[Int[Array, ""], Cost]:
        index, preparations = _reject(scores, hint.ceiling, key)
        return index, Cost(preparations * (1 + norm), jnp.ones(()))

    def refresh(
        self, hint: Hint, scores: Scores, norm: Scalar, period: Int[Array, ""], key: PRNGKeyArray
    ) -> tuple[Hint, Cost]:
        def add_batch(batch: Array, carry: tuple[Scores, Scalar]) -> tuple[Scores, Scalar]:
            indices, preparations = jax.vmap(
                lambda index: _reject(scores, hint.ceiling, derive(derive(key, batch), index))
            )(jnp.arange(_HINT_BATCH))
            counts, spent = carry
            return counts.at[indices].add(1.0), spent + preparations.sum()

        batches, start = (period + _HINT_BATCH - 1) // _HINT_BATCH, jnp.zeros_like(scores)
        counts, preparations = lax.fori_loop(
            jnp.int32(0), batches, add_batch, (start, jnp.zeros(()))
        )
        log_total, estimating = _estimate_log_total(hint, scores, derive(key, 0, 1))
        share = jnp.minimum((counts + _HINT_PADDING) * 2 / counts.sum(), 1.0)
        # One unit for the drift until the next refresh, and a half for the estimate's error.
        ceiling = log_total + jnp.log(share) + 1.5
        cost = Cost((preparations + estimating) * (1 + norm), jnp.sum(counts > 0, dtype=float))
        return Hint(ceiling, log_total), cost


def _acceptance(scores: Scores, ceiling: Scores) -> tuple[Scores, Scalar]:
    """The weights that rejection sampling really gives, and its chance of accepting."""
    top = ceiling.max()
    weights = jnp.exp(jnp.minimum(scores, ceiling) - top)
    return weights, weights.sum() / jnp.exp(ceiling - top).sum()


def _reject(scores: Scores, ceiling: Scores, key: PRNGKeyArray) -> tuple[Int[Array, ""], Scalar]:
    weights, chance = _acceptance(scores, ceiling)
    least = jnp.full((), 0.02 / scores.size)
    search = amplify(chance, least, 1000 / jnp.sqrt(least), derive(key, 0))
    return categorical(derive(key, 1), weights), search.preparations


def _estimate_log_total(hint: Hint, scores: Scores, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
    """ln Σ exp(scores), by one circuit of amplitude estimation on the chance of accepting."""
    log_mass = jax.nn.logsumexp(hint.ceiling)
    least = jnp.exp(hint.log_total - 1.5 - log_mass)
    taper = jnp.full((), 8.0)
    size = jnp.ceil(5 * kaiser.half_width(taper) / jnp.sqrt(least))  # The angle to within 20%.
    angle = jnp.arcsin(jnp.sqrt(jnp.minimum(_acceptance(scores, hint.ceiling)[1], 1.0)))
    chance = jnp.sin(fold(angle + kaiser.sample(taper, key) / size)) ** 2
    return log_mass + jnp.log(jnp.maximum(chance, least / 4)), 2 * size - 1

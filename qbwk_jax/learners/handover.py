"""From samples to shots: the Gaussian that shots start from, and what they must then achieve."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from qbwk_jax.learners.messages import by_coordinate
from qbwk_jax.learners.posteriors import Arm, JointPosterior, Scalar, Vector
from qbwk_jax.learners.sampled_posterior import Sampled
from qbwk_jax.learners.shot_filter import Gaussian, tail_level
from qbwk_jax.numerics.arrays import ratio, semidefinite_root

_LEAST_COUNT = 2.0  # Of heads and of tails, before a Gaussian may stand for their posterior.
_LEAST_HEDGED_COUNT = 1.0  # The same for other outcomes, whose Gaussian is widened: see `_unseen`.


class Handover(NamedTuple):
    """For each coordinate of one arm."""

    mean: Vector
    spread: Vector
    information: Vector  # What a query must tell to match a sample. A coin flip's is 1.
    lengthening: Vector  # The average shot over the first, while they match as many samples again.
    settled: Bool[Array, " coordinates"]  # A Gaussian may take over.


def handover(sampled: Sampled, arm: Arm) -> Handover:
    posterior, tally = sampled.posterior, sampled.posterior.tally.of(arm)
    if not isinstance(posterior, JointPosterior):
        heads, tails = tally.beta_shapes
        settled = jnp.minimum(heads, tails) >= _LEAST_COUNT
        gaussian, ones = Gaussian.of_beta(heads, tails), jnp.ones_like(heads)
        return Handover(gaussian.mean, gaussian.spread, ones, ones, settled)
    (least, most, centre), count = posterior.extent(arm), tally.samples.astype(float)
    squares, size = count * jnp.asarray(tally.variance), count + 2
    mean = tally.mean + (centre - tally.mean) * (2 / size)
    added = posterior.added_squares(arm, _unseen(sampled, arm))
    spread = jnp.sqrt(squares + added) / size
    better = by_coordinate(most - tally.mean, tally.mean - least, mean.size)
    goal = _like_a_gaussian(jnp.sqrt(2 * squares), better, _level(sampled)) / (2 * size)
    # Shots must make up for their wider start, and then for what as many samples again would tell.
    information = mean * (1 - mean) * (ratio(1.0, goal**2, jnp.inf) - ratio(1.0, spread**2)) / size
    counts = jnp.minimum(*Gaussian(mean, spread[:, None]).beta_shapes)
    # While outcomes hardly vary, samples close in as 1/n too. Shots then gain only near 0.
    samples_do = (4 * squares.sum() < added.sum()) & (tally.mean[0] > 0.5)
    settled = ((counts >= _LEAST_HEDGED_COUNT) | (spread == 0)) & ~samples_do
    return Handover(mean, spread, information, (1 + ratio(spread, goal)) / 2, settled)


def first_gaussian(sampled: Sampled, arm: Arm) -> Gaussian:
    posterior, (mean, spread, *_) = sampled.posterior, handover(sampled, arm)
    if isinstance(posterior, JointPosterior):
        scatter = posterior.scatter(arm, _unseen(sampled, arm))
        if scatter is not None:
            return Gaussian(mean, spread[:, None] * semidefinite_root(scatter))
    return Gaussian(mean, spread[:, None])


def joint_advantage(sampled: Sampled, arm: Arm, prices: Vector) -> Scalar:
    """How many times more a sample tells of reward less priced cost, by their being correlated."""
    posterior = sampled.posterior
    if not isinstance(posterior, JointPosterior):
        return jnp.ones(())
    if (scatter := posterior.scatter(arm, jnp.zeros(1 + prices.size))) is None:
        return jnp.ones(())
    weights = jnp.concatenate([jnp.ones(1), -prices])
    terms = scatter * weights[:, None] * weights[None]
    apart = jnp.where(jnp.eye(weights.size, dtype=bool), terms, 0.0).sum()
    return jnp.maximum(ratio(apart, terms.sum() + 1e-4 * apart), 1)


def _unseen(sampled: Sampled, arm: Arm) -> Vector:
    """What a Gaussian needs in its sum of squares, to allow for outcomes that no sample has shown.

    Their weight in the posterior has an exponential tail, which the Gaussian must cover as far
    out as a shot would slip by a fringe. It never needs more than a coin's, which is the widest.
    """
    posterior, tally = sampled.posterior, sampled.posterior.tally.of(arm)
    assert isinstance(posterior, JointPosterior)
    (least, most, _), mean = posterior.extent(arm), tally.mean
    covering = jnp.maximum(_level(sampled) / 2, 1) * jnp.maximum(most - mean, mean - least) ** 2
    narrower = jnp.maximum(mean * (1 - mean) - jnp.asarray(tally.variance), 0.0)
    return jnp.minimum(covering, tally.samples.astype(float) * narrower + 1)


def _level(sampled: Sampled) -> Scalar:
    return tail_level(sampled.setting.horizon.astype(float))


def _like_a_gaussian(spread: Vector, scale: Vector, level: Scalar) -> Vector:
    """The spread of the Gaussian whose tail at this level is that of one plus an exponential."""
    score = jnp.sqrt(2 * level)
    return spread + ratio(jnp.maximum(scale * score - spread, 0.0) ** 2, 2 * score * scale)

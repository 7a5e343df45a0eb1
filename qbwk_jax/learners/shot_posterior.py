"""A posterior that goes from samples to ever longer shots, and takes in each one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base.arrays import first, pick, put, ratio, semidefinite_root
from qbwk_jax.base.randomness import derive, normal
from qbwk_jax.learners.abstract import Intent, Means, PosteriorLearner
from qbwk_jax.learners.draws import Draw
from qbwk_jax.learners.messages import (
    Action,
    Aim,
    AimedAction,
    Circuits,
    Observed,
    Readout,
    Setting,
    by_coordinate,
)
from qbwk_jax.learners.sampled_posterior import Sampled, SampledPosterior
from qbwk_jax.learners.shot_filter import Gaussian, best_length, safe_depth, slope_at, turned
from qbwk_jax.learners.tally import Tally
from qbwk_jax.quantum.shots import Shots
from qbwk_jax.quantum.vectors import Coordinatewise

Arm = Int[Array, ""]
_LEAST_COUNT = 1.0  # Of heads and of tails, before a Gaussian may stand for their posterior.
_LEAST_PRICE = 0.05  # A resource that is slack in this draw may bind in the next.


class Filtered(NamedTuple):
    sampled: Sampled
    gaussian: Gaussian
    coherent: Bool[Array, "2 arms"]  # Whether each oracle has gone over to shots.
    depth: Float[Array, ""]  # A shot's length, times the spread of its angle.


class ShotPosterior(PosteriorLearner):
    """Samples each oracle until a shot would tell more.

    Coins are independent, so their oracles go over one by one. Any other outcomes are learnt
    whole, so both oracles go over together, and the Gaussian starts from their joint posterior.
    """

    sampled: SampledPosterior
    estimator: Shots
    growth: Float[Array, ""]
    patience: Float[Array, ""]

    def circuits(self, setting: Setting) -> Circuits:
        return Circuits(
            self.estimator, Coordinatewise(self.estimator) if setting.resources else None
        )

    def init(self, setting: Setting) -> Filtered:
        sampled = self.sampled.init(setting)
        start = jax.tree.map(
            lambda part: jnp.broadcast_to(part[..., None], (*part.shape, setting.arms)),
            _from_samples(sampled, jnp.int32(0)),
        )
        safe = safe_depth(setting.horizon.astype(float))
        depth = jnp.minimum(jnp.sqrt(1 - self.growth**-2) / 2, safe)
        return Filtered(sampled, start, jnp.zeros((2, setting.arms), bool), depth)

    def action(self, belief: Filtered, intent: Intent) -> Any:
        setting, arm = belief.sampled.setting, intent.arm
        tally, coherent = belief.sampled.posterior.tally.of(arm), pick(belief.coherent, arm)
        gaussian, sampled = _of(belief.gaussian, arm), _from_tally(tally)
        mean, spread = gaussian.mean, gaussian.spread
        if not setting.binary:
            mean = jnp.where(coherent[0], mean, sampled.mean)
            spread = jnp.where(coherent[0], spread, sampled.spread)
        prices = jnp.ones(setting.resources) if intent.prices is None else intent.prices
        stakes = spread * jnp.concatenate([jnp.ones(1), prices + _LEAST_PRICE])
        resource = first(stakes[1:] == stakes[1:].max()) if setting.resources else jnp.int32(-1)

        def aimed(values: Array) -> Array:
            return jnp.stack([values[0], pick(values, 1 + resource)])

        longest = self.estimator.longest_shot()
        length = best_length(aimed(mean), aimed(spread), belief.depth, longest)
        pays = self._pays(setting, jax.tree.map(aimed, tally), length)
        if not setting.binary:
            pays = jnp.broadcast_to(jnp.where(stakes[0] == stakes.max(), pays[0], pays[1]), (2,))
        length = length.astype(setting.count_type)
        # Once shots cannot grow, a block takes as many as it has room for.
        shots = jnp.maximum(intent.delay // (2 * length), 1) if setting.in_blocks else length**0
        runs = jnp.where(coherent | pays, length * shots, 0)
        aim = Aim(jnp.maximum(resource, 0), shots[0], shots[1])
        return AimedAction(arm, runs[0], runs[1] * (setting.resources > 0), aim)

    def update(self, belief: Filtered, action: Action, feedback: Observed) -> Filtered:
        sampled, arm = self.sampled.update(belief.sampled, action, feedback), action.arm
        was, old = pick(belief.coherent, arm), _of(belief.gaussian, arm)
        coherent = was | jnp.stack([jnp.asarray(run) > 0 for run in action[1:3]])
        if sampled.setting.binary:
            kept, fresh = (
                by_coordinate(coherent[0], coherent[1], old.mean.size),
                _from_samples(sampled, arm),
            )
            gaussian = Gaussian(
                jnp.where(kept, old.mean, fresh.mean),
                jnp.where(kept[:, None], old.root, fresh.root),
            )
        else:
            switching = coherent[0] & ~was[0]
            gaussian = lax.cond(switching, lambda: _from_samples(sampled, arm), lambda: old)
        if isinstance(feedback.estimate, Readout):
            gaussian = self._absorb(gaussian, feedback.estimate)
        gaussian = jax.tree.map(lambda all_, own: put(all_, arm, own), belief.gaussian, gaussian)
        return Filtered(sampled, gaussian, put(belief.coherent, arm, coherent), belief.depth)

    def draw(self, belief: Filtered, key: PRNGKeyArray) -> Draw:
        (mean, root), width = belief.gaussian, self.sampled.width
        scores = normal(derive(key, 2), mean.shape)
        if belief.sampled.setting.binary:
            angle_spread = width * ratio(root[:, 0], slope_at(mean))
            return Draw(scores, lambda scores: turned(mean, angle_spread * scores))
        sampled = self.sampled.draw(belief.sampled, key)

        def means_at(scores: tuple[Any, Means]) -> Means:
            own = scores[1]
            noise = root[:, 0] * own if root.shape[1] == 1 else (root * own[None]).sum(axis=1)
            drawn = jnp.clip(mean + width * noise, 0, 1)
            return jnp.where(belief.coherent[:1], drawn, sampled.means_at(scores[0]))

        return Draw((sampled.scores, scores), means_at)

    def _pays(
        self, setting: Setting, tally: Tally, length: Float[Array, " 2"]
    ) -> Bool[Array, " 2"]:
        """Whether a query in a shot tells more than a sample, which shows every resource."""
        heads, tails = tally.beta_shapes
        information = (heads + tails) / (tally.samples.astype(float) + 2)  # A coin flip's is 1.
        shown = jnp.array([1.0, max(setting.resources, 1)])
        gain = length * self.estimator.intact(length) ** 2
        settled = jnp.minimum(heads, tails) >= _LEAST_COUNT + 1
        return settled & (gain > self.patience * information * shown)

    def _absorb(self, gaussian: Gaussian, readout: Readout) -> Gaussian:
        coordinates = [jnp.int32(0)]
        if gaussian.mean.size > 1:
            coordinates.append(1 + first(readout.shots[1:] > 0))
        for coordinate in coordinates:
            share, queries, shots = (pick(part, coordinate).astype(float) for part in readout)
            length = jnp.round(queries / jnp.maximum(shots, 1))
            gaussian = gaussian.absorb(self.estimator, coordinate, length, shots, share)
        return gaussian


def _of(gaussian: Gaussian, arm: Arm) -> Gaussian:
    return Gaussian(pick(gaussian.mean, arm), pick(gaussian.root, arm))


def _from_tally(tally: Tally) -> Gaussian:
    """The root of a Gamma variable is close to a Gaussian around √(shape - ¼)."""
    heads, tails = tally.beta_shapes
    mean = (heads - 0.25) / (heads + tails - 0.5)
    return Gaussian(mean, (slope_at(mean) / 2 * lax.rsqrt(heads + tails))[:, None])


def _from_samples(sampled: Sampled, arm: Arm) -> Gaussian:
    mean, covariance = sampled.posterior.moments(arm)
    if covariance is None:
        return _from_tally(sampled.posterior.tally.of(arm))
    spread = jnp.sqrt(jnp.where(jnp.eye(mean.size, dtype=bool), covariance, 0.0).sum(axis=1))
    return Gaussian(mean, spread[:, None] * semidefinite_root(covariance))

"""A posterior that goes from samples to ever longer shots, and takes in each one."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax._compiler import materialise
from qbwk_jax.learners.abstract import Intent, Means, PosteriorLearner
from qbwk_jax.learners.draws import Draw, beta
from qbwk_jax.learners.handover import Handover, first_gaussian, handover
from qbwk_jax.learners.messages import (
    Action,
    Aim,
    AimedAction,
    Circuits,
    Observed,
    Readout,
    Setting,
    answer_in,
    by_coordinate,
)
from qbwk_jax.learners.posteriors import Beta
from qbwk_jax.learners.sampled_posterior import Sampled, SampledPosterior
from qbwk_jax.learners.shot_filter import Gaussian, best_length, safe_depth
from qbwk_jax.numerics.arrays import first, pick, put, ratio
from qbwk_jax.numerics.randomness import derive, normal
from qbwk_jax.quantum.shots import Shots
from qbwk_jax.quantum.vectors import Coordinatewise

Arm = Int[Array, ""]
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
            first_gaussian(sampled, jnp.int32(0)),
        )
        safe = safe_depth(setting.horizon.astype(float))
        depth = jnp.minimum(jnp.sqrt(1 - self.growth**-2) / 2, safe)
        return Filtered(sampled, start, jnp.zeros((2, setting.arms), bool), depth)

    def action(self, belief: Filtered, intent: Intent) -> Any:
        setting, arm = belief.sampled.setting, intent.arm
        coherent, gaussian = pick(belief.coherent, arm), _of(belief.gaussian, arm)
        mean, spread, sampled = gaussian.mean, gaussian.spread, handover(belief.sampled, arm)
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
        pays = self._pays(setting, jax.tree.map(aimed, sampled), length)
        if not setting.binary:
            pays = jnp.broadcast_to(jnp.where(stakes[0] == stakes.max(), pays[0], pays[1]), (2,))
        length = length.astype(setting.count_type)
        # Once shots cannot grow, a block takes as many as it has room for.
        shots = jnp.maximum(intent.delay // (2 * length), 1) if setting.in_blocks else length**0
        runs = jnp.where(coherent | pays, length * shots, 0)
        aim = Aim(jnp.maximum(resource, 0), shots[0], shots[1])
        return AimedAction(arm, runs[0], runs[1] * min(setting.resources, 1), aim)

    def update(self, belief: Filtered, action: Action, feedback: Observed) -> Filtered:
        sampled, arm = self.sampled.update(belief.sampled, action, feedback), action.arm
        was, old = pick(belief.coherent, arm), _of(belief.gaussian, arm)
        coherent = was | jnp.stack([jnp.asarray(run) > 0 for run in action[1:3]])
        if sampled.setting.binary:
            kept, fresh = (
                by_coordinate(coherent[0], coherent[1], old.mean.size),
                first_gaussian(sampled, arm),
            )
            gaussian = Gaussian(
                jnp.where(kept, old.mean, fresh.mean),
                jnp.where(kept[:, None], old.root, fresh.root),
            )
        else:
            switching = coherent[0] & ~was[0]
            gaussian = lax.cond(switching, lambda: first_gaussian(sampled, arm), lambda: old)
        if (readout := answer_in(sampled.setting, feedback, Readout)) is not None:
            gaussian = self._absorb(gaussian, readout)
        gaussian = jax.tree.map(lambda all_, own: put(all_, arm, own), belief.gaussian, gaussian)
        return Filtered(sampled, gaussian, put(belief.coherent, arm, coherent), belief.depth)

    def draw(self, belief: Filtered, key: PRNGKeyArray) -> Draw:
        (mean, root), width = belief.gaussian, self.sampled.width
        scores = normal(derive(key, 2), mean.shape)
        if belief.sampled.setting.binary:
            is_reward = jnp.arange(len(mean))[:, None] == 0
            coherent = jnp.where(is_reward, belief.coherent[:1], belief.coherent[1:])
            counted = cast(Beta, belief.sampled.posterior).shapes
            heads, tails = (
                jnp.where(coherent, *shapes)
                for shapes in zip(belief.gaussian.beta_shapes, counted, strict=True)
            )
            return Draw(scores, lambda scores: materialise(beta(heads, tails, width * scores)))
        sampled = self.sampled.draw(belief.sampled, key)
        bend = ratio(1 - 2 * mean, 4 * mean * (1 - mean))

        def replaced(means: Means, own: Means) -> Means:
            noise = root[:, 0] * own if root.shape[1] == 1 else (root * own[None]).sum(axis=1)
            # The Gaussian is one of the angle, so near 0 and 1 the mean's is skewed.
            drawn = jnp.clip(mean + width * noise * (1 + bend * width * noise), 0, 1)
            return jnp.where(belief.coherent[:1], drawn, means)

        return sampled.refined(scores, replaced, belief.coherent[0])

    def _pays(
        self, setting: Setting, sampled: Handover, length: Float[Array, " 2"]
    ) -> Bool[Array, " 2"]:
        """Whether a query in a shot tells more than a sample, which shows every resource."""
        shown = jnp.array([1.0, max(setting.resources, 1)])
        length = jnp.minimum(length * sampled.lengthening, self.estimator.longest_shot())
        gain = length * self.estimator.intact(length) ** 2
        # A shot of one query is a coin flip, which never tells more than a sample.
        return sampled.settled & (
            gain > self.patience * jnp.maximum(sampled.information * shown, 1)
        )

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

"""A posterior that goes from samples to ever longer shots, and takes in each one."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax._compiler import materialise
from qbwk_jax.learners.abstract import Belief, Intent, Means, PosteriorLearner
from qbwk_jax.learners.draws import Draw, beta
from qbwk_jax.learners.handover import Handover, first_gaussian, handover
from qbwk_jax.learners.messages import (
    Action,
    Aim,
    AimedAction,
    Circuits,
    Observed,
    Readout,
    answer_in,
    by_coordinate,
)
from qbwk_jax.learners.posteriors import Beta
from qbwk_jax.learners.sampled_posterior import Sampled, SampledPosterior
from qbwk_jax.learners.setting import Setting
from qbwk_jax.learners.shot_filter import Gaussian, best_length, safe_depth, skewed
from qbwk_jax.learners.tally import for_all_arms, of_arm, with_arm
from qbwk_jax.numerics.arrays import first, pick, put
from qbwk_jax.numerics.loops import repeat
from qbwk_jax.numerics.randomness import derive, normal
from qbwk_jax.quantum.shots import Shots
from qbwk_jax.quantum.vectors import Coordinatewise

Arm = Int[Array, ""]
ByOracle = Bool[Array, " 2"]
_LEAST_PRICE = 0.05  # A resource that is slack in this draw may bind in the next.


class Target(NamedTuple):
    """What an arm's next shots measure: its reward, and the cost with the most at stake."""

    resource: Int[Array, ""]
    reward_leads: Bool[Array, ""]

    @staticmethod
    def of(setting: Setting, spread: Array, prices: Array | None) -> "Target":
        prices = jnp.ones(setting.resources) if prices is None else prices
        stakes = spread * jnp.concatenate([jnp.ones(1), prices + _LEAST_PRICE])
        resource = first(stakes[1:] == stakes[1:].max()) if setting.resources else jnp.int32(-1)
        return Target(resource, stakes[0] == stakes.max())

    def pair(self, values: Array) -> Array:
        """Of all coordinates' values, those for the two oracles."""
        return jnp.stack([values[0], pick(values, 1 + self.resource)])

    def agreed(self, setting: Setting, pays: ByOracle) -> ByOracle:
        """Outcomes other than coins are learnt whole, so the higher stake decides for both."""
        if setting.binary:
            return pays
        return jnp.broadcast_to(jnp.where(self.reward_leads, pays[0], pays[1]), (2,))

    def action(
        self, setting: Setting, intent: Intent, length: Float[Array, " 2"], coherent: ByOracle
    ) -> AimedAction:
        length = length.astype(setting.count_type)
        # Once shots cannot grow, a block takes as many as it has room for.
        shots = jnp.maximum(intent.delay // (2 * length), 1) if setting.in_blocks else length**0
        runs = jnp.where(coherent, length * shots, 0)
        aim = Aim(jnp.maximum(self.resource, 0), shots[0], shots[1])
        return AimedAction(intent.arm, runs[0], runs[1] * min(setting.resources, 1), aim)


class ShotLearner(PosteriorLearner):
    """What the posteriors on shots share, whether or not they know the processor."""

    sampled: SampledPosterior
    estimator: Shots
    growth: Float[Array, ""]
    patience: Float[Array, ""]
    cuts_blocks_short: ClassVar[bool] = True

    def circuits(self, setting: Setting) -> Circuits:
        return Circuits(
            self.estimator, Coordinatewise(self.estimator) if setting.resources else None
        )

    def _depth(self, setting: Setting) -> Float[Array, ""]:
        """A shot's length, times the spread of its angle."""
        safe = safe_depth(setting.horizon.astype(float))
        return jnp.minimum(jnp.sqrt(1 - self.growth**-2) / 2, safe)

    def _needed_gain(self, setting: Setting, information: Float[Array, " 2"]) -> Float[Array, " 2"]:
        """What a query in a shot must tell to beat a sample, which shows every resource."""
        shown = jnp.array([1.0, max(setting.resources, 1)])
        # A shot of one query is a coin flip, which never tells more than a sample.
        return self.patience * jnp.maximum(information * shown, 1)

    def _draw(
        self,
        samples: Sampled,
        gaussian: Gaussian,
        coherent: Bool[Array, "coordinates arms"],
        key: PRNGKeyArray,
        reach: Means | None = None,
    ) -> Draw:
        """From the Gaussian where `coherent`, with an error of up to `reach` either way."""
        (mean, root), width = gaussian, self.sampled.width
        scores = normal(derive(key, 2), mean.shape if root.shape[1] == 1 else root.shape[1:])

        def widened(drawn: Means, scores: Means) -> Means:
            if reach is None:
                return drawn
            return jnp.clip(drawn + jnp.where(coherent, reach * jnp.tanh(scores), 0.0), 0, 1)

        if samples.setting.binary:
            counted = cast(Beta, samples.posterior).shapes(samples.borrowed)
            heads, tails = (
                jnp.where(coherent, *shapes)
                for shapes in zip(gaussian.beta_shapes, counted, strict=True)
            )
            return Draw(scores, lambda z: materialise(widened(beta(heads, tails, width * z), z)))
        sampled = self.sampled.draw(samples, key)

        def replaced(means: Means, own: Means) -> Means:
            noise = root[:, 0] * own if root.shape[1] == 1 else (root * own[None]).sum(axis=1)
            return jnp.where(coherent[:1], widened(skewed(mean, noise, width), own), means)

        return sampled.refined(scores, replaced, coherent[0])


class Filtered(NamedTuple):
    sampled: Sampled
    gaussian: Gaussian
    coherent: Bool[Array, "2 arms"]  # Whether each oracle has gone over to shots.
    depth: Float[Array, ""]


class ShotPosterior(ShotLearner):
    """Samples each oracle until a shot would tell more, on a processor that it knows.

    Coins are independent, so their oracles go over one by one. Any other outcomes are learnt
    whole, so both oracles go over together, and the Gaussian starts from their joint posterior.
    """

    def init(self, setting: Setting) -> Filtered:
        sampled = self.sampled.init(setting)
        start = for_all_arms(first_gaussian(sampled, jnp.int32(0)), setting.arms)
        return Filtered(sampled, start, jnp.zeros((2, setting.arms), bool), self._depth(setting))

    def action(self, belief: Filtered, intent: Intent) -> Any:
        setting, arm = belief.sampled.setting, intent.arm
        coherent, gaussian = pick(belief.coherent, arm), of_arm(belief.gaussian, arm)
        mean, spread, sampled = gaussian.mean, gaussian.spread, handover(belief.sampled, arm)
        if not setting.binary:
            mean = jnp.where(coherent[0], mean, sampled.mean)
            spread = jnp.where(coherent[0], spread, sampled.spread)
        target, longest = Target.of(setting, spread, intent.prices), self.estimator.longest_shot()
        length = best_length(target.pair(mean), target.pair(spread), belief.depth, longest)
        pays = target.agreed(
            setting, self._pays(setting, jax.tree.map(target.pair, sampled), length)
        )
        return target.action(setting, intent, length, coherent | pays)

    def update(self, belief: Filtered, action: Action, feedback: Observed) -> Filtered:
        sampled, arm = self.sampled.update(belief.sampled, action, feedback), action.arm
        was, old = pick(belief.coherent, arm), of_arm(belief.gaussian, arm)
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
            gaussian = absorbed(readout, lambda own, *x: own.absorb(self.estimator, *x), gaussian)
        gaussian = with_arm(belief.gaussian, arm, gaussian)
        return Filtered(sampled, gaussian, put(belief.coherent, arm, coherent), belief.depth)

    def draw(self, belief: Filtered, key: PRNGKeyArray) -> Draw:
        is_reward = jnp.arange(len(belief.gaussian.mean))[:, None] == 0
        coherent = jnp.where(is_reward, belief.coherent[:1], belief.coherent[1:])
        return self._draw(belief.sampled, belief.gaussian, coherent, key)

    def _pays(self, setting: Setting, sampled: Handover, length: Float[Array, " 2"]) -> ByOracle:
        length = jnp.minimum(length * sampled.lengthening, self.estimator.longest_shot())
        gain = length * self.estimator.intact(length) ** 2
        return sampled.settled & (gain > self._needed_gain(setting, sampled.information))


def absorbed(readout: Readout, absorb: Callable[..., Belief], belief: Belief) -> Belief:
    """For each oracle, `absorb(belief, coordinate, length, number of shots, share of ones)`."""
    cost = 1 + first(readout.shots[1:] > 0) if readout.shots.size > 1 else 0

    def of_oracle(oracle: Array, belief: Belief) -> Belief:
        coordinate = oracle * cost
        share, queries, shots = (pick(part, coordinate).astype(float) for part in readout)
        return absorb(belief, coordinate, jnp.round(queries / jnp.maximum(shots, 1)), shots, share)

    return repeat(min(readout.shots.size, 2), of_oracle, belief)

"""A posterior on shots from a processor whose faults must be learnt, or can only be bounded."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners import fault_filter
from qbwk_jax.learners.abstract import Intent
from qbwk_jax.learners.draws import Draw
from qbwk_jax.learners.fault_filter import ByFault, FaultBelief, Means
from qbwk_jax.learners.handover import first_gaussian, handover, joint_advantage
from qbwk_jax.learners.messages import Action, Observed, Readout, answer_in, by_coordinate
from qbwk_jax.learners.sampled_posterior import Sampled
from qbwk_jax.learners.setting import Setting
from qbwk_jax.learners.shot_filter import Gaussian, slope_at, tail_level
from qbwk_jax.learners.shot_posterior import ShotLearner, Target, absorbed
from qbwk_jax.learners.tally import for_all_arms, of_arm, with_arm
from qbwk_jax.numerics.arrays import pick, put, ratio

Arm = Int[Array, ""]
# Shots here are chosen for their length, so they use all the depth that they are given. At the
# full one, the fringe's curve hid the truth from an unlucky arm in one run of some thousands.
_DEPTH_SHARE = 0.6
_SAMPLES_FOR_A_TRY = 5
_LEAST_LEAD = 1.25  # Of a query over a sample. It covers the shots that go to the faults.


class Calibrating(NamedTuple):
    sampled: Sampled
    means: Means  # As coherent queries see them, with any over-rotation.
    faults: FaultBelief
    started: Bool[Array, "coordinates arms"]  # `means` knows more than the samples do.
    trusted: Bool[Array, "coordinates arms"]  # Also when it is widened by the bias.
    queries: Int[Array, " arms"]  # The pulls that were coherent.
    # With contexts: the faults' mean when `means` last moved. Other contexts move it too.
    faults_then: ByFault | None = None

    @property
    def current(self) -> "Calibrating":
        if self.faults_then is None:
            return self
        return self._replace(means=self.means.moved(self.faults.mean - self.faults_then))


class CalibratingPosterior(ShotLearner):
    """Keeps the samples' posterior beside the shots', and draws from the narrower one.

    So an oracle can go back to samples: when the processor proves too noisy, or when shots have
    settled all that an over-rotation within the bias leaves them to settle.
    """

    def init(self, setting: Setting) -> Calibrating:
        sampled, shape = self.sampled.init(setting), (1 + setting.resources, setting.arms)
        start = for_all_arms(self._fresh(sampled, jnp.int32(0)), setting.arms)
        learns, noise = self.estimator.learns_noise, self.estimator.noise
        faults = FaultBelief.vague() if learns else FaultBelief.certain(noise)
        never, none = jnp.zeros(shape, bool), jnp.zeros(setting.arms, setting.count_type)
        then = faults.mean if setting.within_context else None
        return Calibrating(sampled, start, faults, never, never, none, then)

    def action(self, belief: Calibrating, intent: Intent) -> Any:
        setting, arm, faults = belief.sampled.setting, intent.arm, belief.faults
        started, sampled = pick(belief.started, arm), handover(belief.sampled, arm)
        own = of_arm(belief.current.means, arm)
        mean = jnp.where(started, own.given.mean, sampled.mean)
        given = Gaussian(mean, jnp.where(started, own.given.spread, sampled.spread)[:, None])
        means = Means(given, jnp.where(started[:, None], own.slopes, 0.0))
        target = Target.of(setting, means.marginal(faults).spread, intent.prices)
        room = jnp.asarray(intent.delay, float) / 2 * setting.in_blocks
        ahead = pick(belief.trusted, arm) & faults.is_usable
        # A processor that looks poor is tried on the leader alone, whose pulls cost the least.
        counts = belief.sampled.posterior.tally.samples[0]
        leads = (pick(counts, arm) == counts.max()) & (
            pick(belief.queries, arm) < counts.max() // _SAMPLES_FOR_A_TRY
        )

        def plan(coordinate: Array, needed: Array) -> tuple[Array, Array]:
            angle, limit = means.angle(coordinate), self.estimator.longest_shot_at_all()
            spread = angle.spread(faults)
            reach = jnp.minimum(ratio(_DEPTH_SHARE * self._depth(setting), spread), limit)
            longest = jnp.minimum(reach, faults.longest_shot())
            length, gain = fault_filter.best_length(angle, faults, longest, limit, room)
            later = jnp.minimum(reach * pick(sampled.lengthening, coordinate), limit)
            promise = faults.best_gain(pick(mean, coordinate), later, leads)
            # Shots narrow only the part of the width that is not bias. Where samples must follow,
            # what was spent on shots is lost, so they stop well before they are useless.
            surcharge = (1 + 4 * ratio(self._bias_in_spreads(setting), spread)) ** 2
            # Samples would first have to catch up, so shots go on for a smaller gain.
            going_on = gain > needed * (surcharge - 1 + _LEAST_LEAD / self.patience)
            return length, (promise > needed * surcharge) | (going_on & pick(ahead, coordinate))

        oracles, needed = 1 + min(setting.resources, 1), target.pair(sampled.information)
        if self.estimator.bias is not None and intent.prices is not None:
            needed = jnp.maximum(needed, 1) * joint_advantage(belief.sampled, arm, intent.prices)
        coordinates = jnp.stack([jnp.int32(0), 1 + target.resource])
        planned = jax.vmap(plan)(
            coordinates[:oracles], self._needed_gain(setting, needed)[:oracles]
        )
        length, pays = (jnp.broadcast_to(part, (2,)) for part in planned)
        pays = target.agreed(setting, pays & target.pair(sampled.settled))
        return target.action(setting, intent, length, pays)

    def update(self, belief: Calibrating, action: Action, feedback: Observed) -> Calibrating:
        belief, arm = belief.current, action.arm
        sampled = self.sampled.update(belief.sampled, action, feedback)
        setting, faults, was = sampled.setting, belief.faults, pick(belief.started, arm)
        coherent = by_coordinate(action.reward_run, action.cost_run, was.size) > 0
        own = self._begun(sampled, arm, of_arm(belief.means, arm), coherent & ~was)
        if (readout := answer_in(setting, feedback, Readout)) is not None:
            own, faults = absorbed(
                readout, lambda both, *shots: fault_filter.absorb(*both, *shots), (own, faults)
            )
        means = with_arm(belief.means.moved(faults.mean - belief.faults.mean), arm, own)

        spread, from_samples = own.marginal(faults).spread, handover(sampled, arm).spread
        widened = spread + self._bias_in_spreads(setting) * slope_at(own.given.mean)
        started = coherent | (was & self._together(setting, spread < from_samples))
        trusted = started & self._together(setting, widened < from_samples)
        return Calibrating(
            sampled,
            means,
            faults,
            put(belief.started, arm, started),
            put(belief.trusted, arm, trusted),
            put(belief.queries, arm, pick(belief.queries, arm) + coherent.any() * feedback.pulls),
            None if belief.faults_then is None else faults.mean,
        )

    def draw(self, belief: Calibrating, key: PRNGKeyArray) -> Draw:
        gaussian, bias = belief.current.means.marginal(belief.faults), self.estimator.bias
        reach = None if bias is None else bias * (slope_at(gaussian.mean) + bias)
        trusted = belief.trusted & belief.faults.is_usable
        return self._draw(belief.sampled, gaussian, trusted, key, reach)

    def report(self, belief: Calibrating) -> dict[str, Array]:
        return belief.faults.report() if self.estimator.learns_noise else {}

    def _fresh(self, sampled: Sampled, arm: Arm) -> Means:
        """An over-rotation breaks the linear ties between a table's reward and its costs."""
        if self.estimator.bias is None:
            gaussian = first_gaussian(sampled, arm)
        else:
            mean, spread, *_ = handover(sampled, arm)
            gaussian = Gaussian(mean, spread[:, None])
        return Means(gaussian, jnp.zeros((gaussian.mean.size, 3)))

    def _begun(
        self, sampled: Sampled, arm: Arm, own: Means, starting: Bool[Array, " coordinates"]
    ) -> Means:
        if not sampled.setting.binary:
            return lax.cond(starting[0], lambda: self._fresh(sampled, arm), lambda: own)
        return jax.tree.map(
            lambda new, old: jnp.where(starting.reshape(-1, *[1] * (new.ndim - 1)), new, old),
            self._fresh(sampled, arm),
            own,
        )

    def _together(self, setting: Setting, narrower: Bool[Array, " coordinates"]) -> Array:
        return narrower if setting.binary else jnp.broadcast_to(narrower.any(), narrower.shape)

    def _bias_in_spreads(self, setting: Setting) -> Float[Array, ""]:
        """The spread that reaches as far as the bias, in the tail where an arm is given up."""
        bias = 0.0 if self.estimator.bias is None else self.estimator.bias
        return bias * lax.rsqrt(tail_level(setting.horizon.astype(float)))

"""A posterior that takes bolder shots than are safe, and then proves them by threshold tests.

Bold shots narrow a Gaussian at about half the cost, but now and then it slips by a fringe. A test
passes only if the mean is where the Gaussian says, whatever came before. So each pass thins the
tail beyond its threshold, and after a few failures the arm starts over on safe shots.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners.abstract import Intent, Means
from qbwk_jax.learners.draws import Draw, beta
from qbwk_jax.learners.handover import first_gaussian
from qbwk_jax.learners.messages import Observed, Readout, answer_in
from qbwk_jax.learners.setting import Setting
from qbwk_jax.learners.shot_filter import Gaussian, skewed, slope_at, tail_level
from qbwk_jax.learners.shot_posterior import Filtered, ShotPosterior
from qbwk_jax.learners.tally import for_all_arms, of_arm, with_arm
from qbwk_jax.numerics.arrays import either, first, one_hot, pick, ratio
from qbwk_jax.numerics.special import angle_of
from qbwk_jax.quantum.thresholds import STRENGTH, Thresholds

Scalar = Float[Array, ""]
ByArm = Float[Array, " *arms"]
_BOLD_DEPTH, _BOLD_LEVEL = 0.25, 7.5  # At that depth, about one Gaussian in exp(7.5) slips.
# An arm whose test is due is drawn once in exp(6) rounds, and far more often after a failure.
_DUE_LEVEL, _HASTE = 6.0, 1.7
_LEAST_TAIL_LEVEL = 15.0  # For shorter horizons, safe shots are nearly as deep as bold ones.
_LEAST_LONGEST_TEST = 250  # With shorter ones, the proof costs more than boldness has saved.
# In an arm's own spreads: a gap that is worth a test, and a lead that ends its bold shots.
_TRAILING, _LEADING = 2.5, 10.0
_OWN_WINDOW, _WIDEST_WINDOW, _RIVALS_MARGIN = 5.0, 6.0, 3.0
_LOWERING = 1.4  # A window that is centred below the mean passes less often, but is far shorter.
# A Gaussian that has slipped can hover at its rival's mean. So it is tested once it has narrowed so
# many times, or far sooner after a failure.
_UNCHECKED, _SUSPECTED = 25.0, 1.3
_BOLD_SHOT, _NO_CIRCUIT = -1.0, -2.0  # In place of a threshold.


class Proof(NamedTuple):
    """What is known of an arm's reward beside its Gaussian. A level is -ln of a chance."""

    trust: ByArm  # The level of a slip.
    cautious: Bool[Array, " *arms"]  # It has been proved or refuted, and stays on safe shots.
    edge: ByArm  # The threshold of its last pass, as an angle; 0 before any.
    level: ByArm  # That of its mean being above this.
    due_width: ByArm  # At which it is tested even if it neither trails nor leads.
    opened: ByArm  # The threshold of its open circuit, which is 0 for a safe shot.
    ceiling: ByArm  # The edge, as a mean.
    doubts: Float[Array, "2 *arms"]  # Draws beyond these stand for a slip, and for a false pass.


class _Standing(NamedTuple):
    """In angles."""

    own: Scalar
    width: Scalar
    rival: Scalar  # What another arm almost surely reaches.
    likely_rival: Scalar
    is_slack: Bool[Array, ""]  # No budget binds, and a round plays one arm.


class Tested(NamedTuple):
    filtered: Filtered
    proofs: Proof


class ThresholdPosterior(ShotPosterior):
    """Only rewards are tested, and only while no budget binds. All else is as on plain shots."""

    estimator: Thresholds

    def init(self, setting: Setting) -> Any:
        return Tested(super().init(setting), for_all_arms(_unblemished(setting), setting.arms))

    def action(self, belief: Any, intent: Intent) -> Any:
        filtered, proof = belief.filtered, of_arm(belief.proofs, intent.arm)
        setting, longest = filtered.sampled.setting, self.estimator.longest_test()
        angle, width, rival, likely_rival, is_slack = _standing(filtered, intent)
        # A lower threshold would void the passes so far.
        rival = jnp.where(proof.edge <= likely_rival, jnp.maximum(rival, proof.edge), rival)
        gap, room = rival - angle, jnp.minimum(angle, jnp.pi / 2 - angle)
        can_pay = (_sure(setting) > _LEAST_TAIL_LEVEL) & (longest >= _LEAST_LONGEST_TEST)
        is_free = can_pay & is_slack & (width * longest > 2) & (room > (_OWN_WINDOW + 1) * width)
        trails, leads = is_free & (gap > _TRAILING * width), gap < -_LEADING * width

        # After a new start, an arm's many pulls would repeat a short shot too often.
        is_anew = proof.cautious & (proof.edge == 0) & (width * self.estimator.longest_shot() > 1)
        intent = intent._replace(delay=jnp.where(is_anew, 0, intent.delay))
        # An arm that safe shots have brought this far is nearly done, and needs no proof.
        is_bold = is_free & ~proof.cautious & ~leads & ~trails
        depth = jnp.where(is_bold, _BOLD_DEPTH, filtered.depth)
        shot = super().action(filtered._replace(depth=jnp.stack([depth, filtered.depth])), intent)

        reach = jnp.minimum(jnp.where(trails, gap, _OWN_WINDOW * width), room)
        half = jnp.minimum(jnp.where(trails, _LOWERING, 1) * reach, (angle + reach) / 2)
        length = jnp.minimum(jnp.ceil(ratio(STRENGTH, half, longest)), longest)
        edge = jnp.where(trails & (gap <= room), rival, angle + reach)
        edge = jnp.clip(edge, 2 * STRENGTH / length, jnp.pi / 2)
        tests = (proof.trust < _sure(setting)) & (
            trails | leads | ~is_free | (width < proof.due_width)
        )
        aim = shot.aim._replace(
            reward_shots=jnp.where(tests, 1, shot.aim.reward_shots),
            threshold=jnp.where(tests, edge, jnp.where(is_bold, _BOLD_SHOT, 0.0)),
        )
        run = jnp.where(tests, length.astype(setting.count_type), shot.reward_run)
        return shot._replace(reward_run=run, aim=aim)

    def update(self, belief: Any, action: Any, feedback: Observed) -> Any:
        setting, arm = belief.filtered.sampled.setting, action.arm
        proof, readout = of_arm(belief.proofs, arm), answer_in(setting, feedback, Readout)
        opening = (proof.opened == _NO_CIRCUIT) & (jnp.asarray(action.reward_run) > 0)
        threshold = action.aim.threshold if hasattr(action, "aim") else 0.0
        proof = proof._replace(opened=jnp.where(opening, threshold, proof.opened))
        if readout is None:
            filtered = super().update(belief.filtered, action, feedback)
            return Tested(filtered, with_arm(belief.proofs, arm, proof))

        is_test = one_hot(jnp.int32(0), readout.shots.size) & (proof.opened > 0)
        shots = jax.tree.map(lambda part: jnp.where(is_test, 0, part), readout)
        filtered = super().update(belief.filtered, action, feedback._replace(estimate=shots))
        own, ended = of_arm(filtered.gaussian, arm), readout.shots[0] > 0
        length = ratio(readout.queries[0].astype(float), readout.shots[0].astype(float))
        was_bold = ended & (proof.opened == _BOLD_SHOT)
        trust = jnp.where(was_bold, jnp.minimum(proof.trust, _BOLD_LEVEL), proof.trust)
        due = jnp.where(
            was_bold & (proof.due_width == 0), _width(own) / _UNCHECKED, proof.due_width
        )
        own, new = lax.cond(
            ended & is_test[0],
            lambda: self._after_a_test(filtered, arm, proof, length, readout.value[0] > 0.5),
            lambda: (own, proof._replace(trust=trust, due_width=due)),
        )
        new = new._replace(
            opened=jnp.where(ended, _NO_CIRCUIT, proof.opened), doubts=_doubts(own, new, setting)
        )
        filtered = filtered._replace(gaussian=with_arm(filtered.gaussian, arm, own))
        return Tested(filtered, with_arm(belief.proofs, arm, new))

    def draw(self, belief: Any, key: PRNGKeyArray) -> Draw:
        (mean, spread), proofs = _known(belief.filtered), belief.proofs
        likely = jnp.maximum((mean[0] - spread[0]).max(), _passing(belief.filtered.sampled.setting))
        # Passes set an arm aside only while another is likely to beat their threshold.
        doubt = jnp.where(proofs.ceiling <= likely, proofs.doubts[1], proofs.doubts[0])

        def thinned(means: Means, _: Any) -> Means:
            reward = jnp.where(means[0] > doubt, 1.0, jnp.minimum(means[0], proofs.ceiling))
            return jnp.concatenate([reward[None], means[1:]])

        return super().draw(belief.filtered, key).refined((), thinned, jnp.array(False))

    def _after_a_test(
        self, filtered: Filtered, arm: Int[Array, ""], proof: Proof, length: Scalar, passed: Array
    ) -> tuple[Gaussian, Proof]:
        """Near its middle the window is a Gaussian, so both outcomes have closed moments."""
        own, setting = of_arm(filtered.gaussian, arm), filtered.sampled.setting
        width, middle = _width(own), proof.opened - STRENGTH / length
        kept = 1 / (1 + 2 * (length * width) ** 2 / STRENGTH)  # Of the variance, after a pass.
        offset = ratio(middle - angle_of(own.mean[0]), width)
        chance = jnp.clip(jnp.sqrt(kept) * jnp.exp((kept - 1) * offset**2 / 2), 0.01, 0.99)
        turn, odds = offset * (1 - kept), chance / (1 - chance)
        widened = jnp.clip(1 + odds * (1 - kept - (1 + odds) * turn**2), 0.5, 3)
        turn, kept = either(passed, (turn, kept), (jnp.clip(-odds * turn, -2, 2), widened))
        own = own.turned(jnp.int32(0), width * turn, jnp.sqrt(kept))

        against = jnp.log1p(-jnp.clip(chance, 0.6, 0.9))
        evidence = jnp.where(passed, jnp.log(chance / self.estimator.false_pass(length)), against)
        # A pass says nothing of a slip that would lie within its window.
        is_narrow = length * width * _WIDEST_WINDOW > STRENGTH
        trust = proof.trust + jnp.where(passed & ~is_narrow, 0.0, evidence)
        adds = (proof.edge > 0) & (~passed | (proof.opened >= proof.edge))
        level = jnp.where(adds, proof.level, jnp.minimum(proof.trust, _BOLD_LEVEL)) + evidence
        edge = jnp.where(passed, proof.opened, proof.edge)
        ceiling = jnp.where(edge > 0, jnp.sin(edge) ** 2, 1.0)
        is_proved = trust >= _sure(setting)
        ceiling = jnp.where(is_proved & (level < _sure(setting)), 1.0, ceiling)
        due = _width(own) / jnp.where(passed, _UNCHECKED, _SUSPECTED)
        proof = Proof(trust, is_proved, edge, level, due, edge, ceiling, proof.doubts)

        fresh = first_gaussian(filtered.sampled, arm)
        if setting.binary:  # A coin's costs owe nothing to its reward.
            fresh = jax.tree.map(lambda old, new: old.at[0].set(new[0]), own, fresh)
        refuted = _unblemished(setting)._replace(cautious=jnp.array(True))
        return either(trust < 0, (fresh, refuted), (own, proof))


def _unblemished(setting: Setting) -> Proof:
    zero, one = jnp.zeros(()), jnp.ones(())
    return Proof(
        _sure(setting), jnp.array(False), zero, zero, zero, _NO_CIRCUIT * one, one, jnp.ones(2)
    )


def _sure(setting: Setting) -> Scalar:
    """The level that safe shots keep."""
    return tail_level(setting.horizon.astype(float))


def _width(own: Gaussian) -> Scalar:
    """The spread of the reward's angle."""
    return ratio(own.spread[0], slope_at(own.mean[0]), jnp.inf)


def _known(filtered: Filtered) -> tuple[Means, Means]:
    """Every mean and its spread. Only a coin has a Gaussian before its first shot."""
    own = filtered.gaussian.mean, filtered.gaussian.spread
    if filtered.sampled.setting.binary:
        return own
    counted = Gaussian.of_beta(*filtered.sampled.posterior.tally.beta_shapes)
    return either(filtered.coherent[:1], own, (counted.mean, counted.spread))


def _passing(setting: Setting) -> Scalar | float:
    return 0.0 if setting.break_even is None else setting.break_even


def _standing(filtered: Filtered, intent: Intent) -> _Standing:
    setting, (mean, spread) = filtered.sampled.setting, _known(filtered)
    lower, is_own = mean[0] - _RIVALS_MARGIN * spread[0], one_hot(intent.arm, setting.arms)
    others = jnp.where(is_own[None], 0.0, jnp.stack([lower, mean[0] - spread[0]]))
    rival, likely_rival = angle_of(jnp.maximum(others.max(axis=1), _passing(setting)))
    own = Gaussian(pick(mean, intent.arm), pick(spread, intent.arm)[:, None])
    dearest = pick(mean[1:] + 2 * spread[1:], first(lower == lower.max()))
    is_slack = (dearest < setting.budget_per_round).all() & (setting.sets is None)
    if intent.prices is not None:
        is_slack &= intent.prices.sum() <= own.spread[0] / 2
    return _Standing(angle_of(own.mean[0]), _width(own), rival, likely_rival, is_slack)


def _doubts(own: Gaussian, proof: Proof, setting: Setting) -> Float[Array, " 2"]:
    """The rewards that draws exceed as often as the arm may be wrong, or more if a test is due.

    It is due if such draws would pay for all its queries by the horizon. To wait for them would
    only let a slip last longer.
    """
    levels = jnp.stack([proof.trust, proof.level])
    is_due = levels < jnp.log(setting.horizon.astype(float) * _width(own))
    hastened = jnp.clip(_DUE_LEVEL + _HASTE * (proof.trust - _BOLD_LEVEL), 2, _DUE_LEVEL)
    twice = 2 * jnp.where(is_due, hastened, jnp.maximum(levels, 2))
    scores = jnp.sqrt(twice - jnp.log(2 * jnp.pi * twice))
    if setting.binary:
        heads, tails = own.beta_shapes
        beyond = beta(heads[0], tails[0], scores)
    else:
        beyond = skewed(own.mean[0], scores * own.spread[0])
    return jnp.where(proof.trust < _sure(setting), beyond, 1.0)

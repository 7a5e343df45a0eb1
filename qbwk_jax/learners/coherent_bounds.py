"""Confidence bounds from amplitude estimation, under three schedules of circuits."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from qbwk_jax.base.modules import overrides
from qbwk_jax.learners.abstract import Bounds, BoundsLearner, Epochs, Intent
from qbwk_jax.learners.messages import Action, Circuits, Observed, answer_in
from qbwk_jax.learners.run_lengths import RETIRED, Lengths, RunLengths, coherent_action
from qbwk_jax.learners.sampled_bounds import Intervals, SampledBounds
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import pick, put
from qbwk_jax.quantum.estimator import Estimate, QuantumEstimator, planned
from qbwk_jax.quantum.vectors import vector_estimator


class Scheduled(NamedTuple):
    intervals: Intervals
    lengths: RunLengths
    runs: Int[Array, "oracles arms"]  # The length of each open or next circuit; 0 to sample.


class CoherentBounds(BoundsLearner):
    """Each circuit that ends is followed by a longer one, until that would tell no more."""

    sampled: SampledBounds
    estimator: QuantumEstimator
    vectors: str | None = eqx.field(static=True)  # The method for costs, or None to sample them.

    def circuits(self, setting: Setting) -> Circuits:
        size, failure = setting.resources, self.sampled.failure_rate(setting)
        cost = (
            None if self.vectors is None else vector_estimator(self.vectors, self.estimator, size)
        )
        return Circuits(self.estimator, cost if size else None, failure)

    def init(self, setting: Setting) -> Scheduled:
        lengths = RunLengths.of(self.circuits(setting), setting, self.sampled.growth)
        runs = jnp.zeros((lengths.oracles, setting.arms), setting.count_type)
        return Scheduled(self.sampled.init(setting), lengths, runs)

    def action(self, belief: Scheduled, intent: Intent) -> Action:
        return coherent_action(intent.arm, pick(belief.runs, intent.arm))

    def update(self, belief: Scheduled, action: Action, feedback: Observed) -> Scheduled:
        intervals = self.sampled.update(belief.intervals, action, feedback)
        if (estimate := answer_in(intervals.setting, feedback, Estimate)) is None:
            return belief._replace(intervals=intervals)
        lengths, run = belief.lengths, pick(belief.runs, action.arm)
        following = jnp.where(run < lengths.longest, lengths.after(run), RETIRED)
        run = jnp.where(lengths.ended(estimate), following, run)
        run = jnp.where(run == 0, self._first_run(belief, action.arm), run)
        return Scheduled(intervals, lengths, put(belief.runs, action.arm, run))

    def _first_run(self, belief: Scheduled, arm: Int[Array, ""]) -> Lengths:
        """The circuit with which a sampled oracle turns coherent now, or 0."""
        return jnp.zeros_like(belief.lengths.shortest)

    def bounds(self, belief: Scheduled) -> Bounds:
        return belief.intervals.bounds

    def unexplored(self, belief: Scheduled) -> Bool[Array, " arms"]:
        in_first_run = belief.runs[0] == belief.lengths.shortest[0]
        return self.sampled.unexplored(belief.intervals) & in_first_run

    def epochs(self, belief: Scheduled) -> Epochs:
        lengths, first = belief.lengths, self.sampled.epochs(belief.intervals).first
        return Epochs(
            jnp.maximum(first, (lengths.shortest + lengths.circuits).max()), lengths.growth
        )


class DoublingBounds(CoherentBounds):
    """Algorithm 1's schedule: every arm starts with the shortest circuit that tells anything."""

    def init(self, setting: Setting) -> Scheduled:
        belief = super().init(setting)
        return belief._replace(runs=belief.runs + belief.lengths.shortest[:, None])


class EpochBounds(CoherentBounds):
    """Algorithm 2's schedule: one circuit in each epoch of the rule, and samples outside them."""

    def action(self, belief: Scheduled, intent: Intent) -> Action:
        lengths, epoch = belief.lengths, jnp.asarray(intent.epoch)
        # Once noise or a cap has stopped the intervals from shrinking, samples tell more.
        useful = epoch.astype(float) < lengths.growth * lengths.longest.astype(float)
        return coherent_action(intent.arm, jnp.where(useful, epoch, 0))

    def update(self, belief: Scheduled, action: Action, feedback: Observed) -> Scheduled:
        return belief._replace(intervals=self.sampled.update(belief.intervals, action, feedback))


class AdaptiveBounds(CoherentBounds):
    """Samples an oracle until a circuit as long as the samples so far beats as many again."""

    def _first_run(self, belief: Scheduled, arm: Int[Array, ""]) -> Lengths:
        lengths, tally = belief.lengths, belief.intervals.tally.of(arm)
        samples = tally.samples[: lengths.oracles]
        length = lengths.near(samples)
        oracle = jnp.minimum(jnp.arange(tally.samples.size), lengths.oracles - 1)
        count = (tally.samples + jnp.maximum(length[oracle], 1)).astype(float)
        failure = self.sampled.failure_rate(belief.intervals.setting)
        below, above = self.sampled.estimator.radii(count, tally.mean, tally.variance, failure)
        angle = (lengths.constant / jnp.maximum(length, 1).astype(float))[oracle]
        if not self.estimator.radius_falls_as_one_over_n or overrides(self.estimator, "radius"):
            each = jnp.maximum(length // lengths.circuits, 1)[oracle]
            angle = jax.vmap(lambda n: planned(self.estimator, n, failure).radius)(each)
        coherent = angle * (4 * jnp.sqrt(jnp.maximum(tally.mean * (1 - tally.mean), 0)) + angle)
        pays = lengths.by_oracle(below + above - coherent) > 0
        return jnp.where(pays & (samples >= lengths.shortest), length, 0)

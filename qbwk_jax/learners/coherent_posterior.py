"""A posterior that takes in each circuit of amplitude estimation, under its real outcome law."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax._compiler import materialise
from qbwk_jax.learners import angle_posterior
from qbwk_jax.learners.abstract import Intent, Means, PosteriorLearner
from qbwk_jax.learners.affine_span import AffineSpan
from qbwk_jax.learners.draws import Draw
from qbwk_jax.learners.messages import Action, Circuits, Observed, answer_in, by_coordinate
from qbwk_jax.learners.run_lengths import RETIRED, Lengths, RunLengths, coherent_action
from qbwk_jax.learners.sampled_posterior import Sampled, SampledPosterior
from qbwk_jax.learners.setting import Setting
from qbwk_jax.learners.tally import Tally
from qbwk_jax.numerics.arrays import as_float, pick, put
from qbwk_jax.numerics.randomness import derive, normal
from qbwk_jax.numerics.special import sine
from qbwk_jax.quantum.estimator import Estimate, QuantumEstimator, longest_exponent
from qbwk_jax.quantum.phase import PhaseEstimator
from qbwk_jax.quantum.vectors import Coordinatewise

Quantiles = Float[Array, "knots coordinates arms"]
# A circuit of N queries has an angle variance near 9/N², and N coin flips have 1/4N.
_WORTHWHILE = 36.0
# Each circuit ends a block, so they must grow or stop. Samples take over after this many.
_MOST_CAPPED_RUNS = 400


class Estimated(NamedTuple):
    sampled: Sampled
    lengths: RunLengths
    span: AffineSpan | None
    runs: Int[Array, "oracles arms"]  # The length of each open or next circuit; 0 to sample.
    quantiles: Quantiles  # Of each angle. All 0 until a circuit has ended.
    capped: Int[Array, "oracles arms"] | None  # In blocks, how many had the longest length.


class Reading(NamedTuple):
    """What one circuit says of an angle."""

    likelihood: Callable[[Float[Array, " grid"]], Float[Array, " grid"]]
    centre: Float[Array, ""]
    resolution: Float[Array, ""]


class CoherentPosterior(PosteriorLearner):
    """Samples each oracle until a circuit would tell more, and then goes over to growing ones."""

    sampled: SampledPosterior
    estimator: QuantumEstimator
    growth: Float[Array, ""]
    patience: Float[Array, ""]
    failure: ClassVar[float | None] = None

    def circuits(self, setting: Setting) -> Circuits:
        cost = Coordinatewise(self.estimator) if setting.resources else None
        return Circuits(
            self.estimator, cost, None if self.failure is None else as_float(self.failure)
        )

    def init(self, setting: Setting) -> Estimated:
        lengths = RunLengths.of(self.circuits(setting), setting, self.growth)
        runs, in_blocks = (
            jnp.zeros((lengths.oracles, setting.arms), setting.count_type),
            setting.in_blocks,
        )
        limited = self.estimator.noise is not None or self.estimator.max_run is not None
        knots = angle_posterior.DEEP_SCORES if in_blocks else angle_posterior.SCORES
        return Estimated(
            self.sampled.init(setting),
            lengths,
            None if setting.support is None else AffineSpan.of(setting.support),
            runs,
            jnp.zeros((len(knots), 1 + setting.resources, setting.arms)),
            runs if in_blocks and limited else None,
        )

    def action(self, belief: Estimated, intent: Intent) -> Action:
        return coherent_action(intent.arm, pick(belief.runs, intent.arm))

    def update(self, belief: Estimated, action: Action, feedback: Observed) -> Estimated:
        sampled = self.sampled.update(belief.sampled, action, feedback)
        if (estimate := answer_in(sampled.setting, feedback, Estimate)) is None:
            return belief._replace(sampled=sampled)
        arm, old = action.arm, belief.quantiles
        tally, run = belief.sampled.posterior.tally.of(arm), pick(belief.runs, arm)
        ended = belief.lengths.ended(estimate)
        quantiles, following = lax.cond(
            ended.any(),
            lambda: (self._absorb(old, arm, tally, estimate), belief.lengths.after(run)),
            lambda: (old, run),
        )
        if (capped := belief.capped) is not None:
            count = pick(capped, arm) + (ended & (following == run)).astype(capped.dtype)
            following = jnp.where(count < _MOST_CAPPED_RUNS, following, RETIRED)
            capped = put(capped, arm, count)
        run = jnp.where(ended, following, run)
        run = jnp.where(run == 0, self._first_run(belief, arm, tally), run)
        return belief._replace(
            sampled=sampled, runs=put(belief.runs, arm, run), quantiles=quantiles, capped=capped
        )

    def draw(self, belief: Estimated, key: PRNGKeyArray) -> Draw:
        sampled, estimated = self.sampled.draw(belief.sampled, key), belief.quantiles[-1] > 0
        if belief.capped is not None:
            heads, tails = belief.sampled.posterior.tally.beta_shapes
            wider = 4 * (heads + tails) * angle_posterior.spread(belief.quantiles) ** 2 > 1
            retired = belief.runs[jnp.minimum(jnp.arange(len(wider)), len(belief.runs) - 1)] < 0
            estimated &= ~(retired & wider)

        def replaced(means: Means, scores: Means) -> Means:
            angles = angle_posterior.draw(belief.quantiles, self.sampled.width * scores)
            drawn = materialise(jnp.where(estimated, sine(angles) ** 2, means))
            if belief.span is None:
                return drawn
            # Separate circuits do not know how a table ties rewards to costs: put their draw on it.
            return jnp.where(estimated.all(axis=0)[None], belief.span.project(drawn), means)

        scores = normal(derive(key, 2), estimated.shape)
        return sampled.refined(scores, replaced, estimated.all(axis=0))

    def _first_run(self, belief: Estimated, arm: Int[Array, ""], tally: Tally) -> Lengths:
        """A circuit about as long as the samples so far, if it beats as many again; else 0."""
        lengths, span = belief.lengths, belief.span
        length = lengths.near(tally.samples[: lengths.oracles])
        heads, tails = tally.beta_shapes
        information = (heads + tails) / (tally.samples.astype(float) + 2)  # A coin flip's is 1.
        if span is not None:
            information = jnp.where(pick(span.varies, arm), information, 0.0)
        needed = self._shortest_worthwhile(lengths)
        intact = self.estimator.intact(length // lengths.circuits)
        pays = length.astype(float) * intact**2 >= needed * lengths.by_oracle(information)
        if span is not None:
            # A table's posterior needs whole outcomes, so its two oracles switch together.
            pays = pays.all() & pick(span.varies, arm).any()
        return jnp.where(pays, length, 0)

    def _absorb(
        self, quantiles: Quantiles, arm: Int[Array, ""], tally: Tally, estimate: Estimate
    ) -> Quantiles:
        """Take the circuits that have just ended into the arm's posteriors."""
        size, count_type = tally.samples.size, estimate.queries.dtype
        sharing = by_coordinate(1, size - 1, size).astype(count_type)

        def one(old: Array, heads: Array, tails: Array, own: Estimate) -> Array:
            new = angle_posterior.update(old, old[-1] == 0, (heads, tails), *self._reading(own))
            return jnp.where(own.queries > 0, new, old)

        each = estimate._replace(queries=estimate.queries // sharing)
        heads, tails = tally.beta_shapes
        updated = jax.vmap(one, (1, 0, 0, 0), 1)(pick(quantiles, arm), heads, tails, each)
        return put(quantiles, arm, updated)

    def _shortest_worthwhile(self, lengths: RunLengths) -> Float[Array, " oracles"]:
        """The length from which a circuit tells `patience` times as much as so many coin flips."""
        return self.patience * _WORTHWHILE * lengths.circuits.astype(float) ** 2

    def _reading(self, estimate: Estimate) -> Reading:
        estimator, (value, _, _, queries) = cast(PhaseEstimator, self.estimator), estimate
        plan = estimator.plan(jnp.maximum(queries, 1), None)
        readout = jnp.arctan2(jnp.sqrt(value), jnp.sqrt(1 - value))
        # A float32 mean near 1 cannot name its angle as finely as a very long circuit could.
        eps = jnp.finfo(value.dtype).eps
        rounding = eps / jnp.sqrt(1 - value + eps)
        finest = jnp.minimum(1 / rounding, 2.0 ** longest_exponent(queries.dtype))
        plan = plan._replace(size=jnp.minimum(plan.size, finest.astype(queries.dtype)))
        return Reading(
            lambda grid: estimator.likelihood(readout, grid, plan),
            readout,
            1 / plan.size.astype(float),
        )

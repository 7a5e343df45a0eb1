"""Thompson sampling with a re-solved LP: TS-update of Ferreira, Simchi-Levi and Wang (2018)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base.arrays import as_float, pick, put, ratio
from qbwk_jax.base.errors import InputError, require_positive
from qbwk_jax.base.randomness import derive, normal
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.policies import angle_posterior
from qbwk_jax.policies.confidence import checked_growth
from qbwk_jax.policies.ladder import Ladder, by_oracle, coherent_action, finished, ladder
from qbwk_jax.policies.planner import Planner, checked_solver
from qbwk_jax.policies.posteriors import Posterior, listed, prior
from qbwk_jax.policies.protocol import (
    Action,
    Circuits,
    Feedback,
    Policy,
    Setting,
    require_possible,
    samples,
)
from qbwk_jax.policies.tally import Tally
from qbwk_jax.problems.outcomes import Support
from qbwk_jax.quantum.estimator import Estimate, QuantumEstimator
from qbwk_jax.quantum.vectors import Coordinatewise

Means = Float[Array, "coordinates arms"]
# A run of N queries has an angle variance near 9/N², and N coin flips have 1/4N.
_BREAK_EVEN = 36.0


class _Hull(NamedTuple):
    """The affine space that holds each arm's listed outcomes, and so its means."""

    centre: Means
    projection: Float[Array, "coordinates coordinates arms"]
    varies: Bool[Array, "coordinates arms"]


class _Coherent(NamedTuple):
    ladder: Ladder
    hull: _Hull | None
    runs: Int[Array, "oracles arms"]
    quantiles: Float[Array, "knots coordinates arms"]  # All 0 until a run has ended.


class _State(NamedTuple):
    setting: Setting
    posterior: Posterior
    planner: Planner
    coherent: _Coherent | None


class Thompson(Policy):
    """Draw means from the posterior, solve their LP on the remaining budget, and play from it.

    With a quantum estimator, each oracle of each arm is sampled until a coherent run would tell
    more, and is then estimated in growing runs. That goes beyond the paper, and has no proof.
    """

    estimator: QuantumEstimator | None
    solver: Solver
    width: Float[Array, ""]
    growth: Float[Array, ""]
    patience: Float[Array, ""]

    def __init__(
        self,
        estimator: QuantumEstimator | None = None,
        solver: Solver | None = None,
        *,
        width: ArrayLike = 1.0,
        growth: ArrayLike = 1.4,
        patience: ArrayLike = 2.0,
    ) -> None:
        """Without an estimator, the policy is classical.

        Args:
            estimator: the amplitude estimation whose single runs the posterior takes in.
            solver: for each round's LP; by default the simplex.
            width: a factor on the spread of every draw.
            growth: the ratio of one coherent run's length to the last one's.
            patience: how many times more a run must tell than as many samples, before the first.
        """
        if estimator is not None and not isinstance(estimator, QuantumEstimator):
            raise InputError(
                "Thompson sampling takes a quantum estimator, or none: it uses no intervals."
            )
        require_positive("width", width)
        require_positive("patience", patience)
        self.estimator, self.solver = estimator, checked_solver(solver)
        self.width, self.growth, self.patience = (
            as_float(width),
            checked_growth(growth),
            as_float(patience),
        )

    def circuits(self, setting: Setting) -> Circuits | None:
        if self.estimator is None:
            return None
        return Circuits(
            self.estimator, Coordinatewise(self.estimator) if setting.resources else None
        )

    def init(self, setting: Setting) -> _State:
        circuits, coherent = self.circuits(setting), None
        if circuits is not None:
            rungs = ladder(circuits, setting.resources, self.growth)
            coherent = _Coherent(
                rungs,
                None if setting.support is None else _hull(setting.support),
                jnp.zeros((rungs.first.size, setting.arms), jnp.int32),
                jnp.zeros((len(angle_posterior.SCORES), 1 + setting.resources, setting.arms)),
            )
        return _State(setting, prior(setting), Planner.start(setting), coherent)

    def select(self, state: _State, key: PRNGKeyArray) -> tuple[Action, _State]:
        means, coherent = state.posterior.sample(derive(key, 1), self.width), state.coherent
        if coherent is not None:
            means = _with_coherent_draws(
                means, coherent, self.width * normal(derive(key, 2), means.shape)
            )
        arm, planner = state.planner.choose(self.solver, means, key, changed=means.shape[1])
        action = Action(arm) if coherent is None else coherent_action(arm, pick(coherent.runs, arm))
        return action, state._replace(planner=planner)

    def update(self, state: _State, action: Action, feedback: Feedback) -> _State:
        require_possible(state.setting, action, feedback)
        arm, coherent, estimate = action.arm, state.coherent, feedback.estimate
        if coherent is not None and estimate is not None:
            tally, run = state.posterior.tally.of(arm), pick(coherent.runs, arm)
            ended = finished(estimate.queries, run.size)
            old = coherent.quantiles
            quantiles = lax.cond(
                ended.any(), lambda: self._absorb(old, arm, tally, estimate), lambda: old
            )
            run = jnp.where(ended, coherent.ladder.after(run), run)
            run = jnp.where(run == 0, self._first_run(coherent, arm, tally), run)
            coherent = coherent._replace(runs=put(coherent.runs, arm, run), quantiles=quantiles)
        posterior = state.posterior.observe(arm, *samples(action, feedback))
        return _State(state.setting, posterior, state.planner.observe(feedback), coherent)

    def report(self, state: _State) -> dict[str, Array]:
        return state.planner.report()

    def _first_run(
        self, coherent: _Coherent, arm: Int[Array, ""], tally: Tally
    ) -> Int[Array, " oracles"]:
        """A run about as long as the samples so far, if it beats as many again; else 0."""
        rungs, oracles = coherent.ladder, coherent.runs.shape[0]
        length = rungs.near(tally.samples[:oracles])
        heads, tails = _beta_shapes(tally)
        worth = (heads + tails) / (tally.samples.astype(float) + 2)  # Of one sample, in coin flips.
        if coherent.hull is not None:
            worth = jnp.where(pick(coherent.hull.varies, arm), worth, 0.0)
        intact = 1.0 if self.estimator is None else self.estimator.intact(length // rungs.granule)
        needed = (
            self.patience
            * _BREAK_EVEN
            * rungs.granule.astype(float) ** 2
            * by_oracle(worth, oracles)
        )
        pays = length.astype(float) * intact**2 >= needed
        if coherent.hull is not None:
            # A table's posterior needs whole outcomes, so its two oracles switch together.
            pays = pays.all() & pick(coherent.hull.varies, arm).any()
        return jnp.where(pays, length, 0)

    def _absorb(
        self,
        quantiles: Float[Array, "knots coordinates arms"],
        arm: Int[Array, ""],
        tally: Tally,
        estimate: Estimate,
    ) -> Float[Array, "knots coordinates arms"]:
        """Take the runs that have just ended into the arm's posteriors."""
        estimator, resources = self.estimator, tally.samples.size - 1
        assert estimator is not None
        sharing = jnp.where(jnp.arange(1 + resources) == 0, 1, resources).astype(jnp.int32)

        def one(old: Array, heads: Array, tails: Array, value: Array, queries: Array) -> Array:
            plan = estimator.plan(jnp.maximum(queries, 1), None)
            readout = jnp.arctan2(jnp.sqrt(value), jnp.sqrt(1 - value))
            # A float32 mean near 1 cannot name its angle as finely as a very long run could.
            blur = jnp.finfo(value.dtype).eps / jnp.sqrt(1 - value + jnp.finfo(value.dtype).eps)
            plan = plan._replace(
                size=jnp.minimum(plan.size, jnp.minimum(1 / blur, 2.0**30).astype(jnp.int32))
            )
            new = angle_posterior.update(
                old,
                old[-1] == 0,
                (heads, tails),
                lambda grid: estimator.likelihood(readout, grid, plan),
                readout,
                1 / plan.size.astype(float),
            )
            return jnp.where(queries > 0, new, old)

        updated = jax.vmap(one, (1, 0, 0, 0, 0), 1)(
            pick(quantiles, arm), *_beta_shapes(tally), estimate.value, estimate.queries // sharing
        )
        return put(quantiles, arm, updated)


def _beta_shapes(tally: Tally) -> tuple[Float[Array, " coordinates"], Float[Array, " coordinates"]]:
    """The Beta with the classical posterior's mean and variance. For coins it is exact."""
    count, observed, variance = tally.samples.astype(float), tally.mean, tally.variance
    mean, total = (1 + count * observed) / (count + 2), count + 2
    if variance is not None:
        spread = (count * (variance + (observed - mean) ** 2) + mean**2 + (1 - mean) ** 2) / total
        total = jnp.maximum(mean * (1 - mean) * (total + 1) / spread - 1, total)
    return mean * total, (1 - mean) * total


def _with_coherent_draws(means: Means, coherent: _Coherent, scores: Means) -> Means:
    estimated = coherent.quantiles[-1] > 0
    angles = angle_posterior.draw(coherent.quantiles, scores)
    drawn = jnp.where(estimated, jnp.sin(angles) ** 2, means)
    if coherent.hull is None:
        return drawn
    # Separate runs know nothing of how a table ties rewards to costs: put their draw back on it.
    centre, projection, _ = coherent.hull
    projected = jnp.clip(centre + (projection * (drawn - centre)[None]).sum(axis=1), 0, 1)
    return jnp.where(estimated.all(axis=0)[None], projected, means)


def _hull(support: Support) -> _Hull:
    mask = listed(support)[None]
    centre = jnp.where(mask, support.values, 0.0).sum(axis=1) / support.counts.astype(float)[None]
    varies = jnp.where(mask, support.values != support.values[:, :1], False).any(axis=1)
    centred = jnp.where(mask & varies[:, None], support.values - centre[:, None], 0.0)
    # A run's error in a mean grows with its square root, which sets the units of the projection.
    unit = jnp.sqrt(centre)
    scaled = centred * ratio(1.0, unit)[:, None]
    with jax.default_matmul_precision("highest"):
        values, vectors = jnp.linalg.eigh(jnp.einsum("ika,jka->aij", scaled, scaled))
        kept = (values > 1e-5 * values[:, -1:]).astype(float)
        projection = jnp.einsum("aik,ak,ajk->ija", vectors, kept, vectors)
    return _Hull(centre, unit[:, None] * projection * ratio(1.0, unit)[None], varies)

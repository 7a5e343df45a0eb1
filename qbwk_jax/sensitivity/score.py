"""The score-function gradient in the arms' probabilities, which is unbiased."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.numerics.arrays import vecmat
from qbwk_jax.problems.analysis import relax
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.problem import units
from qbwk_jax.simulation.engine import play
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.simulator import Scores


def score_samples(
    job: Job, keys: PRNGKeyArray, wanted: Outcomes
) -> tuple[Float[Array, " seeds"], Outcomes]:
    """Each seed's regret, and its estimate of the gradient in the `wanted` leaves of the outcomes.

    For any fixed prices η, regret has the mean of T·OPT - Σ nᵢ(rᵢ - ηᵀCᵢ) - ηᵀ(used) + forfeited.
    Its gradient is the direct one, at fixed pulls, plus regret times the score of the run's draws
    and readouts. The other seeds' mean regret is the baseline, which adds no bias.
    """
    optimum, unit = relax(job.problem), units(job.problem)
    runs, scores = jax.vmap(lambda key: play(job, optimum, key, with_scores=True))(keys)
    seeds = runs.regret.size
    advantages = (
        (runs.regret - runs.regret.mean()) * (seeds / (seeds - 1)) if seeds > 1 else runs.regret
    )
    moving, fixed = eqx.partition(job.problem.outcomes, wanted)

    def surrogate(
        moving: Outcomes, advantage: Array, pulls: Array, score: Scores
    ) -> Float[Array, ""]:
        outcomes = eqx.combine(moving, fixed)
        means = outcomes.means()
        draws = jax.tree.map(
            lambda weight, chance: (weight * chance).sum(), score.draws, outcomes.chances()
        )
        likelihood = sum(jax.tree.leaves(draws)) + (score.readouts * means / unit[:, None]).sum()
        profit = means[0] - vecmat(optimum.prices[1:], means[1:])
        shortfall = job.horizon.astype(float) * optimum.shares - pulls.astype(float)
        forfeited = jnp.where(score.forfeited_mean >= 0, means[0, score.forfeited_mean], 0.0)
        return advantage * likelihood + (shortfall * profit).sum() + forfeited

    return runs.regret, jax.vmap(jax.grad(surrogate), (None, 0, 0, 0))(
        moving, advantages, runs.pulls, scores
    )

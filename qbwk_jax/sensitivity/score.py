"""The score-function gradient in the arms' probabilities, which is unbiased."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.numerics.arrays import vecmat
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.relaxation import relax
from qbwk_jax.problems.scales import directed, units
from qbwk_jax.sensitivity.baselines import advantages
from qbwk_jax.simulation.engine import play
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.scores import Scores


def score_samples(
    job: Job, keys: PRNGKeyArray, wanted: Outcomes
) -> tuple[Float[Array, " seeds"], Outcomes]:
    """Each seed's regret, and its estimate of the gradient in the `wanted` leaves of the outcomes.

    For any fixed prices η, regret has the mean of T·OPT - Σ nᵢ(rᵢ - ηᵀCᵢ) - ηᵀ(used) + forfeited.
    Its gradient is the direct one, at fixed pulls, plus the score of each stage's draws and
    readouts times the regret that follows them.
    """
    optimum, unit = relax(job.problem), directed(job.problem, units(job.problem))
    runs, scores = jax.vmap(lambda key: play(job, optimum, key, with_scores=True))(keys)
    assert scores is not None
    pulls = runs.pulls if runs.context_pulls is None else runs.context_pulls
    moving, fixed = eqx.partition(job.problem.outcomes, wanted)

    def surrogate(
        moving: Outcomes, advantage: Array, pulls: Array, score: Scores
    ) -> Float[Array, ""]:
        def credited(so_far: Array, parameter: Array) -> Array:
            by_stage = jnp.diff(so_far, axis=-1, prepend=0.0)
            return (
                (by_stage * jnp.broadcast_to(advantage, so_far.shape)).sum(-1) * parameter
            ).sum()

        outcomes = eqx.combine(moving, fixed)
        means, last = outcomes.means(), score.forfeited_mean[-1]
        draws = sum(jax.tree.leaves(jax.tree.map(credited, score.draws, outcomes.chances())))
        profit = means[0] - vecmat(optimum.prices[1:], means[1:])
        shortfall = (
            job.horizon.astype(float) * optimum.shares[: pulls.size] - pulls.astype(float).ravel()
        )
        direct = (shortfall * profit).sum() + jnp.where(last >= 0, means[0, last], 0.0)
        return direct + draws + credited(score.readouts, means / unit[:, None])

    return runs.regret, jax.vmap(jax.grad(surrogate), (None, 0, 0, 0))(
        moving, advantages(runs.regret, scores.lost), pulls, scores
    )

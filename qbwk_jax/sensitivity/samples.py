"""Each seed's estimate of the gradient, by the method that suits each parameter."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.base.errors import InputError, without_derivative
from qbwk_jax.base.modules import overrides
from qbwk_jax.numerics.randomness import derive, seed_key, uniform
from qbwk_jax.policies.names import estimators_in
from qbwk_jax.policies.protocol import circuits_of
from qbwk_jax.problems.log import Log
from qbwk_jax.sensitivity.parameters import leaf_paths, part_of, step_interval
from qbwk_jax.sensitivity.score import score_samples
from qbwk_jax.sensitivity.smoothing import regret_of, smoothed_samples
from qbwk_jax.simulation.job import Job, informed
from qbwk_jax.simulation.truth import setting_of

Scalar = Float[Array, ""]
_SETTINGS_SHARE = 0.25  # Of the seeds, where the problem is smoothed too.
_LEAST_STEP_IN_BLOCKS = 0.002  # Over long horizons, 2/√T would drown in the regret's own noise.
_FIRST_ORDER_ONLY = (
    "The regret's gradient is an estimate that cannot be differentiated again: that would leave "
    "out how the runs themselves change. For a second derivative, take the difference of two "
    "gradients at nearby points. For the first, use jax.grad of qb.expected_regret."
)


@dataclasses.dataclass(frozen=True)
class Request:
    seeds: int
    method: str
    step: float | None


def method_of(job: Job, request: Request) -> str:
    """No likelihood sees means that are charged, told to the policy, or read by a user's code."""
    unseen = job.charge == "mean" or informed(job.policy, job.problem) is not job.policy
    return "smoothing" if unseen or _has_own_estimator(job) else request.method


def _has_own_estimator(job: Job) -> bool:
    circuits = eqx.filter_eval_shape(
        lambda: circuits_of(job.policy, setting_of(job.problem, jnp.int32(2)))
    )
    return any(overrides(estimator, "estimate") for estimator in estimators_in(circuits))


def gradient_samples(
    job: Job, key: PRNGKeyArray, request: Request, chosen: list[int]
) -> tuple[Array, dict[int, Array]]:
    """Each seed's regret, and its estimate of the gradient in each chosen leaf."""
    job = without_derivative(job, _FIRST_ORDER_ONLY)
    (leaves, structure), paths = jax.tree.flatten(job), leaf_paths(job)
    keys = jax.vmap(lambda index: seed_key(key, index))(jnp.arange(request.seeds))
    if isinstance(job.problem.outcomes, Log) and any(
        part_of(job, paths[i]) == "values" for i in chosen
    ):
        raise InputError(
            "A log's rows have no probabilities to differentiate in. `qbwk sensitivity` "
            "reweights them."
        )
    scored = [
        i
        for i in chosen
        if part_of(job, paths[i]) == "probabilities" and method_of(job, request) == "score"
    ]
    smoothed = [i for i in chosen if i not in scored]
    gradients: dict[int, Array] = {}
    if scored:
        wanted = jax.tree.unflatten(
            structure, [i in scored for i in range(len(leaves))]
        ).problem.outcomes
        regrets, slopes = score_samples(job, keys, wanted)
        gradients.update(zip(scored, jax.tree.leaves(slopes), strict=True))
    else:
        regrets = jax.vmap(functools.partial(regret_of, job))(keys)
    if smoothed:
        gradients |= _smoothed(job, keys, request.step, smoothed)
    return regrets, gradients


def _smoothed(
    job: Job, keys: PRNGKeyArray, step: float | None, chosen: list[int]
) -> dict[int, Array]:
    """Each seed moves either the settings or the problem.

    Settings take long steps, and moved together they would add noise to the problem's slopes.
    """
    (leaves, structure), paths = jax.tree.flatten(job), leaf_paths(job)
    least = 0.0 if job.batch is None else _LEAST_STEP_IN_BLOCKS
    default = jnp.clip(2 / jnp.sqrt(job.horizon.astype(float)), least, 0.1)
    reach = default if step is None else jnp.asarray(step)
    below, above = zip(
        *(step_interval(job, paths[i], leaves[i], reach) for i in chosen), strict=True
    )
    is_setting = {i: paths[i][0] == "policy" for i in chosen}
    share = _SETTINGS_SHARE if len(set(is_setting.values())) > 1 else float(is_setting[chosen[0]])

    def moves(index: int, key: PRNGKeyArray) -> Array:
        return (uniform(derive(key, 0, 8)) < share) == is_setting[index]

    def objective(corner: Sequence[Array], key: PRNGKeyArray) -> Scalar:
        moved = list(leaves)
        for index, value in zip(chosen, corner, strict=True):
            moved[index] = jnp.where(moves(index, key), value, leaves[index])
        return regret_of(jax.tree.unflatten(structure, moved), key)

    def weighted(index: int, slopes: Array) -> Array:
        chance = share if is_setting[index] else 1 - share
        return jax.vmap(lambda key, slope: jnp.where(moves(index, key), slope / chance, 0.0))(
            keys, slopes
        )

    slopes = smoothed_samples(objective, below, above, keys)[1]
    return {index: weighted(index, slope) for index, slope in zip(chosen, slopes, strict=True)}

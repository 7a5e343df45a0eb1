"""The evidence for a gradient, gathered by the methods that suit each parameter."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.errors import (
    InputError,
    concrete,
    require,
    unknown_name,
    whole_number,
    without_derivative,
)
from qbwk_jax.base.modules import overrides
from qbwk_jax.learners.circuits import circuits_of
from qbwk_jax.numerics.randomness import seed_key
from qbwk_jax.policies.door import informed, reports_log_probability
from qbwk_jax.policies.names import estimators_in
from qbwk_jax.problems.log import Log
from qbwk_jax.sensitivity.evidence import Evidence, Slope
from qbwk_jax.sensitivity.parameters import leaf_paths, part_of, with_leaves
from qbwk_jax.sensitivity.policy_gradient import acts_through_choices, policy_gradient
from qbwk_jax.sensitivity.score import score_samples
from qbwk_jax.sensitivity.smoothing import Pairs, coupled, regret_of, smoothed
from qbwk_jax.sensitivity.steps import steps_of
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.showing import setting_of

METHODS = ("score", "smoothing", "blend")
POLICY_GRADIENT = "policy-gradient"
_SCORE_HORIZON = 1000  # Up to it, the score is precise enough alone.
_FAR_SHARE = 0.25  # Of the pairs, which take twice the step to show its bias.
_WEIGHTS = {"problem": 3, "policy": 1, "faults": 1}  # In the pairs, where several are smoothed.
_GROUPS = 32  # Of seeds, whose spread gives a policy gradient's error.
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
    rounds: int | None  # The horizon, where the policy's parameters have a policy gradient.

    @staticmethod
    def of(
        job: Job, horizon: ArrayLike, seeds: int, method: str | None, step: float | None
    ) -> "Request":
        if method is not None and method not in METHODS:
            raise unknown_name("method", method, METHODS)
        if step is not None:
            require("step", step, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        known, rounds = concrete(horizon), None
        if known is not None and job.batch is None and method != "smoothing":
            rounds = int(known) if reports_log_probability(job.policy) else None
        usual = "score" if known is not None and known <= _SCORE_HORIZON else "blend"
        return Request(whole_number("seeds", seeds, 1, limits.SEEDS), method or usual, step, rounds)


def method_of(job: Job, request: Request, index: int) -> str:
    """The one that gives the slope in the job's leaf of this index."""
    part = part_of(job, leaf_paths(job)[index])
    if part == "settings" and request.rounds is not None and acts_through_choices(job, index):
        return POLICY_GRADIENT
    if part != "probabilities":
        return "smoothing"
    # No likelihood sees means that are charged, told to the policy, or read by a user's code.
    unseen = job.charge == "mean" or informed(job.policy, job.problem) is not job.policy
    return "smoothing" if unseen or _has_unscored_circuits(job) else request.method


def _has_unscored_circuits(job: Job) -> bool:
    """A circuit that spans phases has one readout for the means of several."""
    circuits = eqx.filter_eval_shape(
        lambda: circuits_of(job.policy, setting_of(job.problem, jnp.int32(2)))
    )
    if job.problem.phased and circuits is not None:
        return True
    return any(overrides(estimator, "estimate") for estimator in estimators_in(circuits))


def gather(
    job: Job, key: PRNGKeyArray, request: Request, chosen: Sequence[int]
) -> tuple[Float[Array, " seeds"], dict[int, Evidence]]:
    """Each seed's regret, and the evidence for the slope in each chosen leaf."""
    job, paths = without_derivative(job, _FIRST_ORDER_ONLY), leaf_paths(job)
    if isinstance(job.problem.outcomes, Log) and any(
        part_of(job, paths[i]) == "values" for i in chosen
    ):
        raise InputError(
            "A log's rows have no probabilities to differentiate in. `qbwk sensitivity` "
            "reweights them."
        )
    methods = {i: method_of(job, request, i) for i in chosen}

    def by(*names: str) -> list[int]:
        return [i for i in chosen if methods[i] in names]

    keys = jax.vmap(lambda index: seed_key(key, index))(jnp.arange(request.seeds))
    regrets = None
    unbiased: dict[int, Slope] = {}
    if by("score", "blend"):
        regrets, unbiased = _scored(job, keys, by("score", "blend"))
    if by(POLICY_GRADIENT) and request.rounds is not None:
        groups = min(_GROUPS, request.seeds)
        regrets, slopes = policy_gradient(job, request.rounds, keys, by(POLICY_GRADIENT), groups)
        unbiased |= {i: Slope.of(samples) for i, samples in slopes.items()}
    if regrets is None:
        regrets = jax.vmap(functools.partial(regret_of, job))(keys)
    moved = by("smoothing", "blend")
    evidence = _smoothed(job, key, request, moved) if moved else {}
    return regrets, {
        i: evidence.get(i, Evidence())._replace(unbiased=unbiased.get(i)) for i in chosen
    }


def _scored(job: Job, keys: PRNGKeyArray, chosen: list[int]) -> tuple[Array, dict[int, Slope]]:
    (leaves, structure), paths = jax.tree.flatten(job), leaf_paths(job)
    wanted = jax.tree.unflatten(structure, [i in chosen for i in range(len(leaves))])
    regrets, samples = score_samples(job, keys, wanted.problem.outcomes)

    def certain(index: int) -> Array:
        """An outcome that always or never comes has no likelihood to move."""
        name, leaf = paths[index][-1], leaves[index]
        return ((leaf == 0) & (name != "tilt")) | ((leaf == 1) & (name == "mean"))

    pairs = zip(chosen, jax.tree.leaves(samples), strict=True)
    return regrets, {i: Slope.of(own).blind(certain(i)) for i, own in pairs}


def _smoothed(
    job: Job, key: PRNGKeyArray, request: Request, chosen: list[int]
) -> dict[int, Evidence]:
    """Each pair moves the problem, the policy or the processor.

    The last two take long steps, and moved together they would add noise to all other slopes.
    """
    steps, paths = steps_of(job, chosen, request.step), leaf_paths(job)
    owners = list(dict.fromkeys(paths[i][0] for i in chosen))
    unravel = ravel_pytree({i: steps[i].centre for i in chosen})[1]

    def pairs(owner: str, times: int) -> Pairs:
        share = _WEIGHTS[owner] / sum(_WEIGHTS[name] for name in owners)
        share *= _FAR_SHARE if times > 1 else 1 - _FAR_SHARE
        ends = {i: steps[i].ends(times * (paths[i][0] == owner)) for i in chosen}
        below, above = (ravel_pytree({i: ends[i][side] for i in chosen})[0] for side in (0, 1))
        return Pairs(max(round(share * request.seeds), 2), below, above)

    def objective(corner: Array, key: PRNGKeyArray) -> Float[Array, ""]:
        return regret_of(coupled(with_leaves(job, unravel(corner))), key)

    groups = {(owner, times): pairs(owner, times) for owner in owners for times in (1, 2)}
    slopes = dict(zip(groups, smoothed(objective, list(groups.values()), key)[1], strict=True))

    def of_leaf(index: int, times: int) -> Slope:
        whole = slopes[paths[index][0], times]
        return Slope(*(unravel(part)[index] for part in whole)).blind(steps[index].spans_a_kink)

    return {i: Evidence(None, of_leaf(i, 1), of_leaf(i, 2)) for i in chosen}

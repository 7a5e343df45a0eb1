"""A check that a learner's bounds or draws close in on the truth, and do not lose it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qbwk_jax.base.errors import InputError
from qbwk_jax.checks.policies import check_policy
from qbwk_jax.checks.rules import pure_result, traceable
from qbwk_jax.learners import Bounds, BoundsLearner, Draw, PosteriorLearner
from qbwk_jax.learners.abstract import Intent
from qbwk_jax.policies.thompson import Thompson
from qbwk_jax.policies.ucb import UCB
from qbwk_jax.problems.problem import Problem
from qbwk_jax.simulation.environment import Environment

Learner = BoundsLearner | PosteriorLearner
_MEANS = np.array([[0.85, 0.5, 0.2], [0.3, 0.7, 0.45]])
_HORIZON, _SEEDS, _DRAWS = 3000, 64, 32
_MOST_MISSES, _WIDEST = 0.25, 0.5


def check_learner(learner: Learner) -> None:
    """Check a learner: as `check_policy` does, and then on 1,000 pulls of each of three arms.

    Its bounds, or its draws to within three standard deviations, must then hold the true means
    at least three times in four, and must have narrowed.

    Args:
        learner: the one to check.

    Raises:
        InputError: naming the rule that is broken, and what to change.
    """
    if not isinstance(learner, Learner):
        raise InputError(
            "A learner must be an instance of a subclass of qb.learners.BoundsLearner or of "
            "qb.learners.PosteriorLearner."
        )
    name, problem = type(learner).__name__, Problem.bernoulli(_MEANS[0], _MEANS[1:], [1.0])
    policy = (
        UCB(learner=learner) if isinstance(learner, BoundsLearner) else Thompson(learner=learner)
    )
    environment = Environment(problem, _HORIZON, policy)
    with traceable(name):
        jax.eval_shape(lambda: _ends(learner, learner.init(environment.setting), jax.random.key(0)))
    check_policy(policy, [problem])

    def learnt(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def pull(index: jax.Array, carry: tuple) -> tuple:
            state, belief = carry
            action = learner.action(belief, Intent(index.astype(jnp.int32) % _MEANS.shape[1]))
            state, feedback = environment.step(state, action, environment.keys(key, index)[1])
            return state, learner.update(belief, action, feedback)

        start = environment.reset(key), learner.init(environment.setting)
        return _ends(learner, lax.fori_loop(0, _HORIZON, pull, start)[1], key)

    keys = jax.random.split(jax.random.key(0), _SEEDS)
    _require_sound(name, *map(np.asarray, pure_result(name, jax.vmap(learnt), keys)))


def _ends(learner: Learner, belief: object, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    name, wanted = type(learner).__name__, f"of shape (1 + resources, arms), here {_MEANS.shape}"
    if isinstance(learner, BoundsLearner):
        bounds = learner.bounds(belief)
        if not isinstance(bounds, Bounds) or any(jnp.shape(x) != _MEANS.shape for x in bounds):
            raise InputError(f"{name}.bounds must return Bounds.between(lower, upper), {wanted}.")
        return bounds.ends()

    def means(key: jax.Array) -> jax.Array:
        draw = learner.draw(belief, key)
        if not isinstance(draw, Draw) or jnp.shape(draw.means()) != _MEANS.shape:
            raise InputError(f"{name}.draw must return a Draw(scores, means_at) of means {wanted}.")
        if any(jnp.shape(x)[-1:] != _MEANS.shape[1:] for x in jax.tree.leaves(draw.scores)):
            raise InputError(f"The scores of {name}'s Draw must have the arms in their last axis.")
        return draw.means()

    draws = jax.vmap(means)(jax.random.split(key, _DRAWS))
    return draws.mean(axis=0) - 3 * draws.std(axis=0), draws.mean(axis=0) + 3 * draws.std(axis=0)


def _require_sound(name: str, lower: np.ndarray, upper: np.ndarray) -> None:
    missed, widths = ~((lower <= _MEANS) & (upper >= _MEANS)), np.median(upper - lower, axis=0)
    after = f"After {_HORIZON // _MEANS.shape[1]:,} pulls of each arm, {name}"

    def mean_at(index: np.intp) -> str:
        row, arm = np.unravel_index(index, _MEANS.shape)
        return f"a mean {'cost' if row else 'reward'} of {_MEANS[row, arm]:g}"

    if (rates := missed.mean(axis=0)).max() > _MOST_MISSES:
        ends = (np.median(end, axis=0).flat[rates.argmax()] for end in (lower, upper))
        raise InputError(
            f"{after} rules out {mean_at(rates.argmax())} in {rates.max():.0%} of runs: it usually "
            f"allows {' to '.join(f'{end:.3g}' for end in ends)}. Widen it, and see that `update` "
            "puts the reward in row 0 and the costs below it."
        )
    if widths.max() > _WIDEST:
        raise InputError(
            f"{after} still allows a range of {widths.max():.2g} for {mean_at(widths.argmax())}. "
            "`update` must return the new belief, with what it has learnt of rewards and costs."
        )

"""KL-UCB: the optimistic LP, on bounds that hold at the level ln t after t pulls."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.learners.abstract import Belief, Bounds, BoundsLearner, Means
from qbwk_jax.learners.messages import Action, Observed, samples
from qbwk_jax.learners.setting import Setting
from qbwk_jax.learners.tally import Tally
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.names import checked_solver
from qbwk_jax.numerics.divergence import highest_mean
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies import options
from qbwk_jax.policies.built_in import BuiltIn
from qbwk_jax.policies.planner import untied


class _Counted(NamedTuple):
    setting: Setting
    tally: Tally


class _ChernoffBounds(BoundsLearner):
    """The level rises with every pull, so the bounds of all arms are found anew."""

    width: Float[Array, ""]

    def init(self, setting: Setting) -> _Counted:
        return _Counted(setting, Tally.empty(setting))

    def update(self, belief: _Counted, action: Action, feedback: Observed) -> _Counted:
        seen = samples(belief.setting, action, feedback)
        return belief._replace(tally=belief.tally.observed(action.arm, seen))

    def faded(self, belief: _Counted, factor: Float[Array, ""]) -> _Counted:
        return belief._replace(tally=belief.tally.faded(factor))

    def bounds(self, belief: _Counted) -> Bounds:
        mean, counts = belief.tally.mean, belief.tally.samples.astype(float)
        level = self.width**2 * jnp.log(jnp.maximum(counts[0].sum(), 2)) / jnp.maximum(counts, 1)
        is_reward = jnp.arange(len(mean))[:, None] == 0

        def towards(higher: Array) -> Means:
            end = highest_mean(jnp.where(higher, mean, 1 - mean), level)
            end = jnp.where(counts > 0, end, 1.0)
            return jnp.where(higher, end, 1 - end)

        return Bounds(towards(is_reward), towards(~is_reward))


class KLUCB(BuiltIn):
    """Solve the LP at the best means that lie within a divergence of ln t / n from the samples'.

    Without budgets this is the policy of
    [Garivier and Cappé (2011)](https://arxiv.org/abs/1102.2490).

    Args:
        solver: for each round's LP; by default the simplex.
        width: about a factor on the radius of every interval. Its square multiplies ln t.
        memory: in rounds. What it saw so long ago counts for about 1/e.
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.
    """

    solver: Solver
    width: Float[Array, ""]

    def __init__(
        self,
        solver: Solver | None = None,
        *,
        width: ArrayLike = 1.0,
        memory: ArrayLike | None = None,
        batch: float | None = None,
    ) -> None:
        self.solver, self.width = checked_solver(solver), options.positive("width", width)
        self.batch = options.checked_batch(batch)
        self.own_learner = None
        self._remember(memory)

    @property
    def learner(self) -> BoundsLearner:
        return _ChernoffBounds(self.width)

    def _means(self, belief: Belief, context: Any, key: PRNGKeyArray, best: Any) -> Means:
        return untied(self.learner.bounds(belief).optimistic, derive(key, 1))

    def _columns_changed(self, setting: Setting) -> int:
        return setting.arms

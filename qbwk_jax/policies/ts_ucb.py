"""TS-UCB: optimism, with the width that draws from the posterior call for."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base import features
from qbwk_jax.base.errors import whole_number
from qbwk_jax.learners.abstract import Belief, Means
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.numerics.arrays import either, vecmat
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.built_in import as_offered
from qbwk_jax.policies.planner import untied
from qbwk_jax.policies.thompson import Thompson

_MOST_WIDTH = 1e3


class TSUCB(Thompson):
    """Widen all means by one multiple of 1/√n, until the best has the mean of the best draws.

    Without budgets this is the policy of [Baek and Farias (2023)](https://arxiv.org/abs/2006.06372).
    With them, we compare rewards less costs at the last prices, and solve the LP at those bounds.

    Args:
        solver: for each round's LP; by default the simplex.
        width: a factor on the spread of every draw.
        draws: from the posterior, in each round.
        memory: in rounds. What it saw so long ago counts for about 1/e.
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.
    """

    draws: int = eqx.field(static=True)
    _kind: ClassVar[tuple[str, ...]] = (features.TS_UCB,)

    def __init__(
        self,
        solver: Solver | None = None,
        *,
        width: ArrayLike = 1.0,
        draws: int = 8,
        memory: ArrayLike | None = None,
        batch: float | None = None,
    ) -> None:
        super().__init__(None, solver, width=width, memory=memory, batch=batch)
        self.draws = whole_number("draws", draws, 1, 10_000)

    def _offered(
        self, state: Any, belief: Belief, context: Any, key: PRNGKeyArray, best: Any = None
    ) -> Means:
        setting, tally = state.setting, belief.posterior.tally
        prices = state.allocator.prices(setting)

        def profits(means: Means) -> Float[Array, " arms"]:
            means = as_offered(means, setting, context)
            return means[0] - vecmat(prices, means[1:])

        def top(index: Array) -> Float[Array, ""]:
            """In a block, the first draw stands for all those of the rounds that it replaces."""
            many = best and best._replace(
                draws=jnp.where(index == 0, 1 + self.draws * (best.draws - 1), 1.0)
            )
            return profits(self._means(belief, context, derive(key, index, 6), many)).max()

        wanted = jax.vmap(top)(jnp.arange(self.draws, dtype=jnp.int32)).mean()
        counts = tally.samples[0].astype(float)
        radius, is_tried = lax.rsqrt(jnp.maximum(counts, 1)), counts > 0
        needed = (wanted - profits(tally.mean)) / (radius * (1 + prices.sum()))
        better = jnp.where(jnp.arange(len(tally.mean)) == 0, 1.0, -1.0)[:, None]
        reach = jnp.where(is_tried, needed, _MOST_WIDTH).min() * radius
        bounds = tally.mean + better * reach[None]
        # No cost is below 0, so the reward takes the rest. Or a cheap arm would never catch up.
        rest = vecmat(prices, jnp.maximum(-bounds[1:], 0.0))
        bounds = jnp.concatenate([(bounds[0] + rest)[None], bounds[1:]])
        bounds = either(is_tried[None], bounds, 1.01 * better)
        return as_offered(untied(jnp.maximum(bounds, 0.0), derive(key, 1)), setting, context)

"""A posterior over every arm's means, from classical samples."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.learners.abstract import PosteriorLearner
from qbwk_jax.learners.bootstrap import Correlations, LogBootstrap, TableBootstrap
from qbwk_jax.learners.borrowing import Borrowed, Pool
from qbwk_jax.learners.draws import Draw
from qbwk_jax.learners.gamma_posterior import Gamma
from qbwk_jax.learners.messages import Action, Observed, samples
from qbwk_jax.learners.posteriors import Beta, Dirichlet, Listed, Posterior
from qbwk_jax.learners.setting import Setting
from qbwk_jax.learners.tally import Tally
from qbwk_jax.numerics.randomness import derive

_MOST_DIRICHLET_OUTCOMES = 8


def prior(setting: Setting) -> Posterior:
    """The posterior that uses all that the setting reveals, before any sample."""
    tally, support = Tally.empty(setting), setting.support
    if setting.binary:
        return Beta(tally)
    is_short = support is not None and support.values.shape[1] <= _MOST_DIRICHLET_OUTCOMES
    if support is not None and is_short and setting.per_sale is None:
        counts = jnp.zeros(support.values.shape[1:], setting.count_type)
        return Dirichlet(tally, Listed.of(support), counts)
    correlations = Correlations.empty(1 + setting.resources, setting.arms)
    if support is None:
        return LogBootstrap(tally, correlations, setting.in_blocks)
    names: dict[str, Any] = {
        "tally": tally,
        "correlations": correlations,
        "listed": Listed.of(support),
    }
    if setting.per_sale is None:
        return TableBootstrap(**names, in_blocks=setting.in_blocks)
    return Gamma(
        **names, in_blocks=setting.in_blocks, no_sale=setting.idle, per_sale=setting.per_sale
    )


class Sampled(NamedTuple):
    setting: Setting
    posterior: Posterior
    pool: Pool | None = None  # With contexts.

    @property
    def borrowed(self) -> Borrowed | None:
        return self.pool and self.pool.lent(self.posterior.tally, self.setting)


class SampledPosterior(PosteriorLearner):
    width: Float[Array, ""]

    def init(self, setting: Setting) -> Sampled:
        return Sampled(
            setting, prior(setting), Pool(Tally.empty(setting)) if setting.within_context else None
        )

    def update(self, belief: Sampled, action: Action, feedback: Observed) -> Sampled:
        seen = samples(belief.setting, action, feedback)
        pool = belief.pool and Pool(belief.pool.tally.observed(action.arm, seen))
        return Sampled(belief.setting, belief.posterior.observe(action.arm, seen), pool)

    def faded(self, belief: Sampled, factor: Float[Array, ""]) -> Sampled:
        pool = belief.pool and Pool(belief.pool.tally.faded(factor))
        return Sampled(belief.setting, belief.posterior.faded(factor), pool)

    def draw(self, belief: Sampled, key: PRNGKeyArray) -> Draw:
        return belief.posterior.draw(derive(key, 1), self.width, belief.borrowed)

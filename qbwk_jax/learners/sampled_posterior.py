"""A posterior over every arm's means, from classical samples."""

from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.base.randomness import derive
from qbwk_jax.learners.abstract import PosteriorLearner
from qbwk_jax.learners.draws import Draw
from qbwk_jax.learners.messages import Action, Observed, Setting, samples
from qbwk_jax.learners.posteriors import Posterior, prior


class Sampled(NamedTuple):
    setting: Setting
    posterior: Posterior


class SampledPosterior(PosteriorLearner):
    width: Float[Array, ""]

    def init(self, setting: Setting) -> Sampled:
        return Sampled(setting, prior(setting))

    def update(self, belief: Sampled, action: Action, feedback: Observed) -> Sampled:
        seen = samples(belief.setting, action, feedback)
        return belief._replace(posterior=belief.posterior.observe(action.arm, seen))

    def draw(self, belief: Sampled, key: PRNGKeyArray) -> Draw:
        return belief.posterior.draw(derive(key, 1), self.width)

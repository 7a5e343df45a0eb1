"""From queries to bounds or posteriors. The names here are for writing a learner of your own."""

from qbwk_jax.learners.abstract import Bounds, BoundsLearner, PosteriorLearner
from qbwk_jax.learners.draws import Draw

__all__ = ["Bounds", "BoundsLearner", "Draw", "PosteriorLearner"]

"""The options that the built-in policies share, and the learner that they select."""

from typing import Any

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base.errors import InputError, require, require_positive
from qbwk_jax.base.modules import overrides
from qbwk_jax.learners.abstract import Belief, BoundsLearner, Means, PosteriorLearner
from qbwk_jax.learners.calibrating_posterior import CalibratingPosterior
from qbwk_jax.learners.coherent_bounds import CoherentBounds
from qbwk_jax.learners.coherent_posterior import CoherentPosterior
from qbwk_jax.learners.interval_posterior import IntervalPosterior
from qbwk_jax.learners.intervals import Bernstein, ClassicalEstimator
from qbwk_jax.learners.sampled_bounds import SampledBounds
from qbwk_jax.learners.sampled_posterior import SampledPosterior
from qbwk_jax.learners.shot_posterior import ShotPosterior
from qbwk_jax.learners.threshold_posterior import ThresholdPosterior
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.built_in import BuiltIn
from qbwk_jax.policies.planner import untied
from qbwk_jax.quantum.estimator import ONLY_Q_SHOTS, QuantumEstimator
from qbwk_jax.quantum.phase import PhaseEstimator
from qbwk_jax.quantum.requests import require_failure
from qbwk_jax.quantum.shots import doubts_processor, is_plain_shots
from qbwk_jax.quantum.thresholds import Thresholds

Scalar = Float[Array, ""]
Estimator = ClassicalEstimator | QuantumEstimator
EVERY_PULL = 1.0001  # As a growth: each epoch is one pull longer than the last.


class IntervalPolicy(BuiltIn):
    """A policy that acts on confidence bounds."""

    estimator: Estimator
    classical: ClassicalEstimator
    failure: Scalar | None
    width: Scalar
    growth: Scalar

    def _configure(
        self,
        estimator: Estimator | None,
        classical: ClassicalEstimator | None,
        failure: ArrayLike | None,
        width: ArrayLike,
        growth: ArrayLike | None,
        learner: BoundsLearner | None = None,
    ) -> None:
        given = {"estimator": estimator, "classical": classical, "failure": failure}
        unused = {name: value is not None for name, value in given.items()}
        unused |= {"width": differs(width, 1.0), "growth": differs(growth, 2.0)}
        self.own_learner = checked_learner(self, learner, BoundsLearner, **unused)
        if not isinstance(estimator, Estimator | None):
            raise InputError(
                f"An estimator such as qb.TaperedQAE() or qb.Bernstein() is needed, not "
                f"{estimator!r}."
            )
        if doubts_processor(estimator):
            raise InputError(
                f"{type(self).__name__} must be told the processor's faults. {ONLY_Q_SHOTS}"
            )
        self.estimator = Bernstein() if estimator is None else estimator
        own = self.estimator if isinstance(self.estimator, ClassicalEstimator) else Bernstein()
        self.classical = own if classical is None else classical
        if not isinstance(self.classical, ClassicalEstimator):
            raise InputError(
                "classical must be qb.Bernstein(), qb.ClopperPearson() or qb.Hoeffding()."
            )
        if overrides(self.classical, "estimate") or (
            isinstance(estimator, ClassicalEstimator) and overrides(estimator, "estimate")
        ):
            raise InputError(
                "A policy gathers samples one by one, so it never calls a classical estimator's "
                "`estimate`. Override `radii` in its place."
            )
        if failure is not None:
            require_failure(failure)
        if growth is None:
            growth = 2.0 if isinstance(estimator, QuantumEstimator) else EVERY_PULL
        self.failure = None if failure is None else as_float(failure)
        self.width, self.growth = positive("width", width), checked_growth(growth)

    def _means(self, belief: Belief, context: Any, key: PRNGKeyArray, best: Any) -> Means:
        learner: Any = self.learner
        return untied(learner.bounds(belief).optimistic, derive(key, 1))

    def _learner(self, schedule: type[CoherentBounds], vectors: str | None) -> BoundsLearner:
        if self.own_learner is not None:
            return self.own_learner
        sampled = SampledBounds(self.classical, self.failure, self.width, self.growth)
        if isinstance(self.estimator, QuantumEstimator):
            return schedule(sampled, self.estimator, vectors)
        return sampled


def posterior_learner(
    estimator: QuantumEstimator | None, width: Scalar, growth: Scalar, patience: Scalar
) -> PosteriorLearner:
    sampled = SampledPosterior(width)
    if is_plain_shots(estimator):
        if doubts_processor(estimator):
            return CalibratingPosterior(sampled, estimator, growth, patience)
        if isinstance(estimator, Thresholds):
            return ThresholdPosterior(sampled, estimator, growth, patience)
        return ShotPosterior(sampled, estimator, growth, patience)
    if isinstance(estimator, PhaseEstimator) and not overrides(estimator, "estimate"):
        return CoherentPosterior(sampled, estimator, growth, patience)
    return sampled if estimator is None else IntervalPosterior(sampled, estimator, growth, patience)


def checked_learner(policy: object, learner: object, kind: type, **unused: bool) -> Any:
    """`unused` says which of the options were given that only the built-in learners read."""
    name = type(policy).__name__
    if learner is not None and not isinstance(learner, kind):
        raise InputError(f"{name} needs a qb.learners.{kind.__name__}, not {learner!r}.")
    if learner is not None and (given := [option for option in unused if unused[option]]):
        raise InputError(
            f"With a learner of your own, {name} would ignore {' and '.join(given)}. Make that "
            "a field of the learner."
        )
    return learner


def differs(value: ArrayLike | None, default: float) -> bool:
    return value is not None and not (isinstance(value, int | float) and value == default)


def positive(name: str, value: ArrayLike) -> Scalar:
    require_positive(name, value)
    return as_float(value)


def checked_growth(growth: ArrayLike) -> Scalar:
    require("growth", growth, lambda x: (x > 1) & (x <= 100), "above 1 and at most 100")
    return as_float(growth)


def require_batch(batch: ArrayLike) -> None:
    require("batch", batch, lambda x: (x > 0) & (x <= 1) & (x.ndim == 0), "above 0 and at most 1")


def checked_batch(batch: float | None) -> float | None:
    if batch is not None:
        require_batch(batch)
    return None if batch is None else float(batch)


def checked_quantum(estimator: object) -> QuantumEstimator | None:
    if not isinstance(estimator, QuantumEstimator | None):
        raise InputError(
            "Thompson sampling takes a quantum estimator, or none: it uses no intervals."
        )
    return estimator

"""The options that the built-in policies share, and the learner that they select."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from qbwk_jax.base.errors import InputError, require, require_positive
from qbwk_jax.base.modules import overrides
from qbwk_jax.learners.abstract import Belief, BoundsLearner, Intent, Learner, PosteriorLearner
from qbwk_jax.learners.calibrating_posterior import CalibratingPosterior
from qbwk_jax.learners.coherent_bounds import CoherentBounds
from qbwk_jax.learners.coherent_posterior import CoherentPosterior
from qbwk_jax.learners.interval_posterior import IntervalPosterior
from qbwk_jax.learners.intervals import Bernstein, ClassicalEstimator
from qbwk_jax.learners.messages import Action, AimedAction, AimedBlock, Circuits, Limit, Setting
from qbwk_jax.learners.sampled_bounds import SampledBounds
from qbwk_jax.learners.sampled_posterior import SampledPosterior
from qbwk_jax.learners.shot_posterior import ShotPosterior
from qbwk_jax.lp import Simplex
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.policies.protocol import Block, Policy, require_batch
from qbwk_jax.quantum.estimator import ONLY_Q_SHOTS, QuantumEstimator, require_failure
from qbwk_jax.quantum.phase import PhaseEstimator
from qbwk_jax.quantum.shots import doubts_processor, is_plain_shots

Scalar = Float[Array, ""]
Estimator = ClassicalEstimator | QuantumEstimator
DEFAULT_BATCH = 0.05
OFTEN = 1.0001  # As a growth: each epoch is one pull longer than the last.


class BatchablePolicy(Policy):
    batch: float | None = eqx.field(static=True, default=None, kw_only=True)


class LearningPolicy(BatchablePolicy):
    """A rule and a learner. A quantum policy and its twin differ in the learner alone."""

    own_learner: Any = eqx.field(default=None, kw_only=True)

    @property
    @abc.abstractmethod
    def learner(self) -> Learner:
        """The user's own, or one built from the fields that users set and stores identify."""

    def watch(self, state: Any) -> dict[str, Array]:
        return self.learner.watch(state.belief) if hasattr(state, "belief") else {}

    def _adopt(self, learner: Learner | None, kind: type, **unused: bool) -> None:
        """`unused` says which of the options were given that only the built-in learners read."""
        self.own_learner, name = learner, type(self).__name__
        if learner is not None and not isinstance(learner, kind):
            raise InputError(f"{name} needs a qb.learners.{kind.__name__}, not {learner!r}.")
        if learner is not None and (given := [option for option in unused if unused[option]]):
            raise InputError(
                f"With a learner of your own, {name} would ignore {' and '.join(given)}. Make that "
                "a field of the learner."
            )

    def circuits(self, setting: Setting) -> Circuits | None:
        return self.learner.circuits(setting)

    def _block(
        self, belief: Belief, pulls: Int[Array, " arms"], limit: Limit, intent: Intent
    ) -> Any:
        """These pulls, each queried as the learner would query it in a round."""

        def action(arm: Array, delay: Array) -> Action:
            return self.learner.action(belief, intent._replace(arm=arm, delay=delay))

        actions = jax.vmap(action)(jnp.arange(pulls.size, dtype=jnp.int32), limit.pulls)
        return (AimedBlock if isinstance(actions, AimedAction) else Block)(pulls, *actions[1:])


class IntervalPolicy(LearningPolicy):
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
        self._adopt(learner, BoundsLearner, **unused)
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
            growth = 2.0 if isinstance(estimator, QuantumEstimator) else OFTEN
        self.failure = None if failure is None else as_float(failure)
        self.width, self.growth = positive("width", width), checked_growth(growth)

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
        kind = CalibratingPosterior if doubts_processor(estimator) else ShotPosterior
        return kind(sampled, estimator, growth, patience)
    if isinstance(estimator, PhaseEstimator) and not overrides(estimator, "estimate"):
        return CoherentPosterior(sampled, estimator, growth, patience)
    return sampled if estimator is None else IntervalPosterior(sampled, estimator, growth, patience)


def differs(value: ArrayLike | None, default: float) -> bool:
    return value is not None and not (isinstance(value, int | float) and value == default)


def positive(name: str, value: ArrayLike) -> Scalar:
    require_positive(name, value)
    return as_float(value)


def checked_growth(growth: ArrayLike) -> Scalar:
    require("growth", growth, lambda x: (x > 1) & (x <= 100), "above 1 and at most 100")
    return as_float(growth)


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


def checked_solver(solver: object) -> Solver:
    if not isinstance(solver, Solver | None):
        raise InputError(f"A solver such as qb.lp.Simplex() is needed, not {solver!r}.")
    return Simplex() if solver is None else solver

"""The optimistic LP on the remaining budget."""

import equinox as eqx
from jaxtyping import ArrayLike

from qbwk_jax.learners.abstract import BoundsLearner
from qbwk_jax.learners.coherent_bounds import AdaptiveBounds
from qbwk_jax.learners.intervals import ClassicalEstimator
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.names import checked_solver
from qbwk_jax.policies.options import Estimator, IntervalPolicy, checked_batch


class UCB(IntervalPolicy):
    """Solve the LP at the optimistic bounds in every round, and draw an arm from its solution.

    This is [Agrawal and Devanur's (2014)](https://arxiv.org/abs/1402.5758) policy, with the LP
    solved on the remaining budget. With a quantum estimator it goes beyond the paper, and has no
    proof.

    Args:
        estimator: of rewards and costs; by default `Bernstein()`.
        solver: for each round's LP; by default the simplex.
        classical: the interval for whatever a quantum policy samples.
        failure: the rate at which each interval may miss; by default 1/T².
        width: a factor on the radius of every interval.
        growth: the ratio of one quantum estimate's queries to the last one's.
        vectors: for costs: `"coordinatewise"`, `"multivariate"`, or the `"cheaper"` of the two.
            `"multivariate-formula"` charges the second by a formula.
        memory: in rounds. What it saw so long ago counts for about 1/e.
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.
        learner: one of your own, in place of the estimators and their settings.
    """

    solver: Solver
    vectors: str = eqx.field(static=True)

    def __init__(
        self,
        estimator: Estimator | None = None,
        solver: Solver | None = None,
        *,
        classical: ClassicalEstimator | None = None,
        failure: ArrayLike | None = None,
        width: ArrayLike = 1.0,
        growth: ArrayLike = 2.0,
        vectors: str = "cheaper",
        memory: ArrayLike | None = None,
        batch: float | None = None,
        learner: BoundsLearner | None = None,
    ) -> None:
        self._configure(estimator, classical, failure, width, growth, learner)
        self.solver, self.vectors = checked_solver(solver), vectors
        self.batch = checked_batch(batch)
        self._remember(memory)

    @property
    def learner(self) -> BoundsLearner:
        return self._learner(AdaptiveBounds, self.vectors)

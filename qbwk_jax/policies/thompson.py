"""Thompson sampling with a re-solved LP."""

from typing import Any, ClassVar

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.learners.abstract import Belief, Means, PosteriorLearner
from qbwk_jax.learners.setting import Setting
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.names import checked_solver
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies import options
from qbwk_jax.policies.built_in import BuiltIn
from qbwk_jax.quantum.estimator import QuantumEstimator
from qbwk_jax.quantum.shots import is_plain_shots


class Thompson(BuiltIn):
    """Draw means from the posterior, solve their LP on the remaining budget, and play from it.

    This is TS-update of
    [Ferreira, Simchi-Levi and Wang (2018)](https://doi.org/10.1287/opre.2018.1755). With a quantum
    estimator it goes beyond the paper, and has no proof.

    Args:
        estimator: the amplitude estimation that the posterior takes in; by default none.
        solver: for each round's LP; by default the simplex.
        width: a factor on the spread of every draw.
        growth: the ratio of one quantum estimate's queries to the last one's; by default 1.4,
            or 1.15 with `Shots`.
        patience: how many times more than as many samples a first quantum estimate must tell.
        memory: in rounds. What it saw so long ago counts for about 1/e.
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.
        learner: one of your own, in place of the estimator and its settings.

    Examples:
        >>> thompson, q_thompson = qb.Thompson(), qb.Thompson(qb.TaperedQAE(noise=1e-4))
        >>> q_shots = qb.Thompson(qb.Shots())
    """

    estimator: QuantumEstimator | None
    solver: Solver
    width: Float[Array, ""]
    growth: Float[Array, ""]
    patience: Float[Array, ""]
    _draws_its_means: ClassVar[bool] = True

    def __init__(
        self,
        estimator: QuantumEstimator | None = None,
        solver: Solver | None = None,
        *,
        width: ArrayLike = 1.0,
        growth: ArrayLike | None = None,
        patience: ArrayLike = 2.0,
        memory: ArrayLike | None = None,
        batch: float | None = None,
        learner: PosteriorLearner | None = None,
    ) -> None:
        self.own_learner = options.checked_learner(
            self,
            learner,
            PosteriorLearner,
            estimator=estimator is not None,
            width=options.differs(width, 1.0),
            growth=growth is not None,
            patience=options.differs(patience, 2.0),
        )
        self.estimator = options.checked_quantum(estimator)
        self.solver = checked_solver(solver)
        self.width = options.positive("width", width)
        usual = 1.15 if is_plain_shots(estimator) else 1.4
        self.growth = options.checked_growth(usual if growth is None else growth)
        self.patience = options.positive("patience", patience)
        self.batch = options.checked_batch(batch)
        self._remember(memory)

    @property
    def learner(self) -> PosteriorLearner:
        if self.own_learner is not None:
            return self.own_learner
        return options.posterior_learner(self.estimator, self.width, self.growth, self.patience)

    def _means(self, belief: Belief, context: Any, key: PRNGKeyArray, best: Any) -> Means:
        draw = self.learner.draw(belief, key)
        return draw.means() if best is None else best.means(draw, derive(key, 3))

    def _allocator(self, setting: Setting) -> Any:
        allocator = super()._allocator(setting)
        if setting.may_pass or not (setting.in_blocks and self.learner.cuts_blocks_short):
            return allocator
        return allocator._replace(unplayed=0 * setting.horizon)

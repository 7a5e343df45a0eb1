"""Thompson sampling with a re-solved LP."""

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.learners.abstract import Intent, PosteriorLearner
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.policies import options
from qbwk_jax.policies.protocol import Action
from qbwk_jax.policies.resolving import ResolvingPolicy, State
from qbwk_jax.quantum.estimator import QuantumEstimator


class Thompson(ResolvingPolicy):
    """Draw means from the posterior, solve their LP on the remaining budget, and play from it.

    This is TS-update of
    [Ferreira, Simchi-Levi and Wang (2018)](https://doi.org/10.1287/opre.2018.1755). With a quantum
    estimator it goes beyond the paper, and has no proof.

    Args:
        estimator: the amplitude estimation that the posterior takes in; by default none.
        solver: for each round's LP; by default the simplex.
        width: a factor on the spread of every draw.
        growth: the ratio of one quantum estimate's queries to the last one's.
        patience: how many times more than as many samples a first quantum estimate must tell.

    Example:
        >>> classical, quantum = qb.Thompson(), qb.Thompson(qb.TaperedQAE(noise=1e-4))
    """

    estimator: QuantumEstimator | None
    solver: Solver
    width: Float[Array, ""]
    growth: Float[Array, ""]
    patience: Float[Array, ""]

    def __init__(
        self,
        estimator: QuantumEstimator | None = None,
        solver: Solver | None = None,
        *,
        width: ArrayLike = 1.0,
        growth: ArrayLike = 1.4,
        patience: ArrayLike = 2.0,
    ) -> None:
        self.estimator = options.checked_quantum(estimator)
        self.solver = options.checked_solver(solver)
        self.width = options.positive("width", width)
        self.growth = options.checked_growth(growth)
        self.patience = options.positive("patience", patience)

    @property
    def learner(self) -> PosteriorLearner:
        return options.posterior_learner(self.estimator, self.width, self.growth, self.patience)

    def select(self, state: State, key: PRNGKeyArray) -> tuple[Action, State]:
        means = self.learner.draw(state.belief, key)
        arm, planner = state.planner.choose(self.solver, means, key, changed=means.shape[1])
        return self.learner.action(state.belief, Intent(arm)), State(state.belief, planner)

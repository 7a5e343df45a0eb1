"""Thompson sampling with a re-solved LP."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base.randomness import derive
from qbwk_jax.learners.abstract import PosteriorLearner
from qbwk_jax.learners.draws import BestOf
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.policies import options
from qbwk_jax.policies.planner import Planner
from qbwk_jax.policies.protocol import Limit
from qbwk_jax.policies.resolving import ResolvingPolicy, State
from qbwk_jax.quantum.estimator import QuantumEstimator
from qbwk_jax.quantum.shots import Shots


class Thompson(ResolvingPolicy):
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
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.

    Example:
        >>> thompson, q_thompson = qb.Thompson(), qb.Thompson(qb.TaperedQAE(noise=1e-4))
        >>> q_shots = qb.Thompson(qb.Shots())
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
        growth: ArrayLike | None = None,
        patience: ArrayLike = 2.0,
        batch: float | None = None,
    ) -> None:
        self.estimator = options.checked_quantum(estimator)
        self.solver = options.checked_solver(solver)
        self.width = options.positive("width", width)
        usual = 1.15 if isinstance(estimator, Shots) else 1.4
        self.growth = options.checked_growth(usual if growth is None else growth)
        self.patience = options.positive("patience", patience)
        self.batch = options.checked_batch(batch)

    @property
    def learner(self) -> PosteriorLearner:
        return options.posterior_learner(self.estimator, self.width, self.growth, self.patience)

    def _plan(self, state: State, key: PRNGKeyArray, limit: Limit | None) -> Planner:
        draw, prices = self.learner.draw(state.belief, key), state.planner.point.prices[1:]
        means = draw.means() if limit is None else _owed(limit, prices).means(draw, derive(key, 3))
        return state.planner.plan(self.solver, means, key, changed=means.shape[1])


def _owed(limit: Limit, prices: Float[Array, " resources"]) -> BestOf:
    """The draws that each arm is owed, for one of its blocks, while a leader's block is played.

    With one draw for each block, an unlucky best arm would wait for ever longer blocks.
    """
    longest = jnp.minimum(limit.pulls.max(), limit.rounds).astype(float)
    return BestOf(jnp.maximum(longest / limit.pulls.astype(float), 1.0), prices)

"""Thompson sampling with a re-solved LP."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.learners.abstract import PosteriorLearner
from qbwk_jax.learners.draws import BestOf, Means
from qbwk_jax.learners.shot_posterior import ShotLearner
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies import options
from qbwk_jax.policies.planner import Planner
from qbwk_jax.policies.protocol import Limit, Setting
from qbwk_jax.policies.resolving import ResolvingPolicy, State
from qbwk_jax.quantum.estimator import QuantumEstimator
from qbwk_jax.quantum.shots import is_plain_shots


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
        learner: one of your own, in place of the estimator and its settings.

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
        learner: PosteriorLearner | None = None,
    ) -> None:
        self._adopt(
            learner,
            PosteriorLearner,
            estimator=estimator is not None,
            width=options.differs(width, 1.0),
            growth=growth is not None,
            patience=options.differs(patience, 2.0),
        )
        self.estimator = options.checked_quantum(estimator)
        self.solver = options.checked_solver(solver)
        self.width = options.positive("width", width)
        usual = 1.15 if is_plain_shots(estimator) else 1.4
        self.growth = options.checked_growth(usual if growth is None else growth)
        self.patience = options.positive("patience", patience)
        self.batch = options.checked_batch(batch)

    @property
    def learner(self) -> PosteriorLearner:
        if self.own_learner is not None:
            return self.own_learner
        return options.posterior_learner(self.estimator, self.width, self.growth, self.patience)

    def init(self, setting: Setting) -> State:
        state = super().init(setting)
        if not (setting.in_blocks and isinstance(self.learner, ShotLearner)):
            return state
        return state._replace(planner=state.planner._replace(unplayed=0 * setting.horizon))

    def _plan(self, state: State, key: PRNGKeyArray) -> Planner:
        return self._plan_on(state, self.learner.draw(state.belief, key).means(), key)

    def _plan_block(self, state: State, key: PRNGKeyArray, limit: Limit) -> tuple[Planner, Limit]:
        """One draw stands for a block's rounds, and a seldom-pulled arm's is the best of many.

        Such an arm is in the plan that many times too often, so the block is that much shorter.
        """
        length, draws = _owed(state.planner, limit)
        best = BestOf(draws, state.planner.point.prices[1:])
        means = best.means(self.learner.draw(state.belief, key), derive(key, 3))
        planner = self._plan_on(state, means, key)
        length = jnp.round(length / jnp.where(planner.point.x > 0, draws, 1.0).max())
        return planner, limit._replace(rounds=jnp.maximum(length, 1).astype(limit.rounds.dtype))

    def _plan_on(self, state: State, means: Means, key: PRNGKeyArray) -> Planner:
        return state.planner.plan(self.solver, means, key, changed=means.shape[1])


def _owed(last: Planner, limit: Limit) -> tuple[Float[Array, ""], Float[Array, " arms"]]:
    """The length of a usual block, and how many of each arm's own blocks would fit in it.

    With one draw for each block, an unlucky best arm would wait for ever longer blocks. The best
    of many draws stands for them all only while it is rarely good enough. So below the default ρ,
    the usual block shrinks faster than ρ, and the policy tends to the one in rounds.
    """
    shrunk = jnp.sqrt(jnp.minimum(limit.batch * (1 / options.DEFAULT_BATCH), 1.0))
    leading = jnp.round(shrunk * limit.pulls.max().astype(float))
    length = jnp.minimum(leading, limit.batch * last.expected_rounds() + 1)
    length = jnp.clip(jnp.floor(length), 1, limit.rounds.astype(float))
    # An arm that was in the last plan needs only its share of the block.
    shares = jnp.where(last.point.x > 0, ratio(last.point.x, last.point.x.sum()), 1.0)
    # The end of a shot cuts most blocks short, and the rounds that are lost have had their draws.
    fresh = length if last.unplayed is None else length - last.unplayed.astype(float)
    return length, jnp.maximum(fresh * shares / limit.pulls.astype(float), 1.0)

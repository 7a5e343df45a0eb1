"""A solver that uses up its whole tolerance, to test what an error of ε_LP costs."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from qbwk_jax.base.errors import require_positive
from qbwk_jax.lp.abstract import ApproximateSolver
from qbwk_jax.lp.certificate import column_limits, rounding
from qbwk_jax.lp.simplex import Simplex
from qbwk_jax.lp.solution import Effort, Point, Program
from qbwk_jax.numerics.arrays import as_float, one_hot, ratio
from qbwk_jax.numerics.randomness import categorical


class Inexact(ApproximateSolver):
    """Returns a feasible point whose value really lies ε_LP below the optimum.

    It solves exactly, and then moves towards a point that holds one variable alone, drawn at
    random. So the mix of arms is wrong, and not only its scale.

    Args:
        eps: ε_LP, the additive error for rewards of at most 1.
    """

    eps: Float[Array, ""]

    def __init__(self, eps: ArrayLike = 0.01) -> None:
        require_positive("eps", eps)
        self.eps = as_float(eps)

    def _improve(
        self, program: Program, start: Point, tolerance: Float[Array, ""], key: PRNGKeyArray
    ) -> tuple[Point, Effort]:
        (x, prices), effort = Simplex().search(program, start, key)
        reward, useful = program.reward, program.reward > 0
        best = (reward * x).sum()
        loss = jnp.clip(tolerance - 8 * rounding(program) * best, 0.0, best)
        chosen = useful & one_hot(categorical(key, useful.astype(float)), reward.size)
        alone = jnp.where(
            chosen, jnp.minimum(column_limits(program), ratio(best - loss, reward)), 0
        )
        alone = jnp.minimum(alone, ratio(best / 2, reward))
        step = ratio(loss, best - (reward * alone).sum())
        return Point(x + step * (alone - x), prices), effort

"""The rows of a table or a log as one list, with their probabilities."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.problems.log import Log
from qbwk_jax.problems.outcomes import Means, Outcomes
from qbwk_jax.problems.table import Tabular
from qbwk_jax.problems.tilted import Tilted


class Listing(NamedTuple):
    """Every arm's outcomes in one list."""

    values: Float[Array, "rows coordinates"]
    chances: Float[Array, " rows"]
    hazards: Float[Array, " rows"]  # The chance of a row, given none of the arm's earlier ones.
    arms: Int[Array, " rows"]
    starts: Int[Array, " arms"]
    most_rows: Int[ArrayLike, ""]  # Of any arm.
    longest: int  # At least as many, and known to the compiler.

    @staticmethod
    def of(outcomes: Outcomes) -> "Listing":
        if isinstance(outcomes, Tilted):
            base = Listing.of(outcomes.base)
            centred = base.values - outcomes.base.means().T[base.arms]
            chances = base.chances * (1 + (outcomes.tilt.T[base.arms] * centred).sum(axis=1))
            return base._replace(chances=chances, hazards=_hazards(chances, base.arms))
        if isinstance(outcomes, Log):
            rows = jnp.arange(len(outcomes.rows), dtype=jnp.int32)
            arms = jnp.searchsorted(outcomes.starts, rows, side="right") - 1
            count, place = outcomes.counts[arms].astype(float), rows - outcomes.starts[arms]
            hazards = ratio(1.0, count - place.astype(float))  # Padding may follow the last arm.
            chances = jnp.where(hazards > 0, 1 / count, 0.0)
            if outcomes.weights is not None:
                chances, hazards = outcomes.weights, _hazards(outcomes.weights, arms)
            sizes = outcomes.counts.max(), outcomes.longest
            return Listing(outcomes.rows, chances, hazards, arms, outcomes.starts, *sizes)
        assert isinstance(outcomes, Tabular)
        coordinates, size, number = outcomes.values.shape
        indices, chances = jnp.arange(number, dtype=jnp.int32), outcomes.chances().T.ravel()
        arms, values = jnp.repeat(indices, size), outcomes.values.T.reshape(-1, coordinates)
        return Listing(values, chances, _hazards(chances, arms), arms, indices * size, size, size)

    def mean(self, values: Float[Array, "rows coordinates"]) -> Means:
        return jax.ops.segment_sum(values * self.chances[:, None], self.arms, self.starts.size).T


def _hazards(chances: Float[Array, " rows"], arms: Int[Array, " rows"]) -> Float[Array, " rows"]:
    """Each arm is summed from its own end, so that its last possible row gets exactly 1."""

    def step(later: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
        (rest, later_arm), (chance, arm) = later, row
        rest = chance + jnp.where(arm == later_arm, rest, 0.0)
        return (rest, arm), ratio(chance, rest)

    return lax.scan(step, (jnp.zeros(()), arms[-1]), (chances, arms), reverse=True)[1]

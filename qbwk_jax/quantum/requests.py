"""The checks of a request for an estimate."""

from jaxtyping import Array, ArrayLike, Float

from qbwk_jax.base import limits
from qbwk_jax.base.errors import (
    concrete,
    require,
    whole_number,
    without_derivative,
)
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.quantum.oracle import Oracle

SMALLEST_FAILURE = 1e-24


IS_DRAWN = (
    "What an oracle answers is drawn at random, so it has no derivative in the oracle. "
    "Differentiate an average over qb.quantum.outcome_law, or use qb.regret_gradient for the "
    "gradients of a policy's regret. To treat the answer as a constant, apply "
    "jax.lax.stop_gradient to the oracle."
)


def checked_request(
    oracle: Oracle, queries: ArrayLike, failure: ArrayLike
) -> tuple[Oracle, ArrayLike, Float[Array, ""]]:
    if concrete(queries) is not None:
        queries = whole_number("queries", queries, 1, limits.ROUNDS)
    require_failure(failure)
    return without_derivative(oracle, IS_DRAWN), queries, as_float(failure)


def require_failure(failure: ArrayLike) -> None:
    rule = f"at least {SMALLEST_FAILURE} and below 1"
    require("failure", failure, lambda x: (x >= 0.999 * SMALLEST_FAILURE) & (x < 1), rule)

"""The regret that a stage's luck is credited with: what came after it, less what was expected."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from qbwk_jax.numerics.arrays import ratio

ByStage = Float[Array, "seeds stages"]
_SEEDS_FOR_A_TREND = 32


def advantages(regrets: Float[Array, " seeds"], lost: ByStage) -> ByStage:
    """`lost` is the regret that was certain by the end of each stage.

    The expectation is a line in the previous stage's loss, since a run that is stuck on a bad arm
    stays there for a while. It is fitted to the other seeds, so it adds no bias.
    """
    seeds, stages = lost.shape
    before = jnp.pad(lost[:, :-1], ((0, 0), (1, 0)))
    to_come = regrets[:, None] - before
    if seeds == 1:
        return to_come
    recent = jnp.diff(before, axis=1, prepend=0.0)
    x, y = (part - part.mean(axis=0, keepdims=True) for part in (recent, to_come))
    others = seeds / (seeds - 1)
    if seeds < _SEEDS_FOR_A_TREND:
        return others * y
    spread, joint = ((x * part).sum(axis=0, keepdims=True) - others * x * part for part in (x, y))
    trend = ratio(joint, jnp.where(spread > 0.5 * (x * x).sum(axis=0, keepdims=True), spread, 0.0))
    return others * (y - jnp.clip(trend, 0.0, 4.0 * stages) * x)

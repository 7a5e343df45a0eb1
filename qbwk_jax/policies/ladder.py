"""The growing lengths of an arm's coherent runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qbwk_jax.policies.protocol import Action, Circuits
from qbwk_jax.quantum.estimator import Plan

Lengths = Int[Array, " oracles"]
_LONGEST = 2**30


class Ladder(NamedTuple):
    """One entry for the reward oracle and, if it is queried coherently, one for the costs."""

    first: Lengths  # The shortest run with a radius of at most 1, as in the paper; 0 if none has.
    longest: Lengths  # Beyond it, noise or a cap stops the interval from shrinking.
    granule: Lengths  # A run is this many circuits of one odd length.
    constant: Float[Array, " oracles"]  # Radius times queries, at the longest run.
    growth: Float[Array, ""]

    def after(self, length: Lengths) -> Lengths:
        """The run that follows one of `length`."""
        values = (length // self.granule + 1).astype(float) / 2
        grown = jnp.minimum(
            jnp.ceil(values * self.growth - 1e-3), _LONGEST / 2 / self.granule.astype(float)
        )
        return jnp.minimum(self.granule * (2 * grown.astype(jnp.int32) - 1), self.longest)

    def near(self, count: Lengths) -> Lengths:
        """The longest rung of at most about `count` queries, or the first."""
        base = (self.first // self.granule + 1).astype(float) / 2
        steps = jnp.floor(
            jnp.log(
                jnp.maximum(count, self.first).astype(float)
                / jnp.maximum(self.first, 1).astype(float)
            )
            / jnp.log(self.growth)
        )
        values = jnp.round(base * jnp.exp(jnp.maximum(steps, 0) * jnp.log(self.growth))).astype(
            jnp.int32
        )
        return jnp.minimum(self.granule * (2 * values - 1), self.longest)


def ladder(circuits: Circuits, resources: int, growth: Float[Array, ""]) -> Ladder:
    """Read the ladder off the estimators' own plans, so that no constant is assumed."""
    tried = jnp.round(2 ** (jnp.arange(121) / 4)).astype(jnp.int32)

    def rungs(plans: Plan, queries: Array, circuits_in_run: Array) -> tuple[Array, ...]:
        if circuits.failure is None:
            return queries[0], queries[-1], circuits_in_run[0], jnp.zeros(())
        usable = (plans.radius <= 1) & (queries <= tried)
        first = jnp.argmax(usable)
        # The last length whose doubling is still worth a run of its own.
        flat = jnp.append(plans.radius[4:] > 0.85 * plans.radius[:-4], jnp.ones(4, bool))
        last = jnp.argmax(usable & flat & (plans.radius <= 2 * plans.radius.min()))
        constant = plans.radius[last] * queries[last].astype(float)
        return (
            queries[first] * usable.any(),
            queries[last] * usable.any(),
            circuits_in_run[first],
            constant,
        )

    plans = jax.vmap(lambda n: circuits.reward.plan(n, circuits.failure))(tried)
    oracles = [rungs(plans, plans.queries, plans.repeats)]
    if (vector := circuits.cost) is not None:
        plans = jax.vmap(lambda n: vector.plan(resources, n, circuits.failure))(tried)
        oracles.append(rungs(plans, vector.queries(resources, plans), resources * plans.repeats))
    first, longest, granule, constant = (jnp.stack(part) for part in zip(*oracles, strict=True))
    if circuits.reward.sizes_only_double:  # Any other growth would pay for queries never made.
        growth = 2 ** jnp.maximum(jnp.round(jnp.log2(growth)), 1)
    return Ladder(first, longest, granule, constant, growth)


def finished(queries: Int[Array, " coordinates"], oracles: int) -> Array:
    """Whether each oracle's run has just ended, from a feedback's estimate."""
    return queries[:oracles] > 0


def by_oracle(values: Float[Array, " coordinates"], oracles: int) -> Float[Array, " oracles"]:
    """The reward's value, and the mean over the costs."""
    return values[:1] if oracles == 1 else jnp.stack([values[0], values[1:].mean()])


def coherent_action(arm: Int[Array, ""], runs: Lengths) -> Action:
    runs = jnp.maximum(runs, 0)
    return Action(arm, runs[0], runs[1] if runs.size > 1 else 0)

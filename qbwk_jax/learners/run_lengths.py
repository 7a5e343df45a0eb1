"""The geometric schedule of the lengths of an arm's circuits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax.learners.messages import Action, Circuits
from qbwk_jax.learners.setting import Setting
from qbwk_jax.quantum.estimator import Estimate, Plan, longest_exponent, planned

Lengths = Int[Array, " oracles"]
RETIRED = -1  # In place of a length: more circuits would tell no more, so sample for good.


class RunLengths(NamedTuple):
    """One entry for the reward oracle and, if it is queried coherently, one for the costs."""

    shortest: Lengths  # The first with a radius of at most 1, as in the paper; 0 if none has.
    longest: Lengths  # Beyond it, noise or a cap stops the interval from shrinking.
    circuits: Lengths  # How often one odd length is repeated.
    constant: Float[Array, " oracles"]  # Radius times queries, at the longest circuit.
    growth: Float[Array, ""]

    @staticmethod
    def of(circuits: Circuits, setting: Setting, growth: Float[Array, ""]) -> "RunLengths":
        """Read the schedule off the estimators' own plans, so that no constant is assumed."""
        steps = jnp.arange(4 * longest_exponent(setting.count_type) + 1)
        tried = jnp.round(2 ** (steps / 4)).astype(setting.count_type)

        def extremes(plans: Plan, queries: Array, per_run: Array) -> tuple[Array, ...]:
            if circuits.failure is None:
                return queries[0], queries[-1], per_run[0].astype(queries.dtype), jnp.zeros(())
            usable = (plans.radius <= 1) & (queries <= tried)
            first = jnp.argmax(usable)
            # The last length whose doubling still narrows the interval.
            flat = jnp.append(plans.radius[4:] > 0.85 * plans.radius[:-4], jnp.ones(4, bool))
            last = jnp.argmax(usable & flat & (plans.radius <= 2 * plans.radius.min()))
            constant = plans.radius[last] * queries[last].astype(float)
            exists = usable.any().astype(queries.dtype)
            per_run = per_run[first].astype(queries.dtype)
            return queries[first] * exists, queries[last] * exists, per_run, constant

        plans = jax.vmap(lambda n: planned(circuits.reward, n, circuits.failure))(tried)
        oracles, size = [extremes(plans, plans.queries, plans.repeats)], setting.resources
        if (vector := circuits.cost) is not None:
            plans = jax.vmap(lambda n: vector.plan(size, n, circuits.failure))(tried)
            oracles.append(extremes(plans, vector.queries(size, plans), size * plans.repeats))
        shortest, longest, per_run, constant = map(jnp.stack, zip(*oracles, strict=True))
        if circuits.reward.sizes_only_double:  # Any other growth would pay for queries never made.
            growth = 2 ** jnp.maximum(jnp.round(jnp.log2(growth)), 1)
        return RunLengths(shortest, longest, per_run, constant, growth)

    @property
    def oracles(self) -> int:
        return self.shortest.size

    def after(self, length: Lengths) -> Lengths:
        """The circuit that follows one of `length`."""
        most = 2.0 ** longest_exponent(length.dtype) / 2 / self.circuits.astype(float)
        grown = jnp.ceil(self._register(length) * self.growth - 1e-3)
        return self._length(jnp.minimum(grown, most))

    def near(self, count: Lengths) -> Lengths:
        """The schedule's longest circuit of at most about `count` queries, or its shortest."""
        times = jnp.maximum(count, self.shortest).astype(float)
        times = times / jnp.maximum(self.shortest, 1).astype(float)
        steps = jnp.maximum(jnp.floor(jnp.log(times) / jnp.log(self.growth)), 0)
        grown = self._register(self.shortest) * jnp.exp(steps * jnp.log(self.growth))
        return self._length(jnp.round(grown))

    def ended(self, estimate: Estimate) -> Bool[Array, " oracles"]:
        return estimate.queries[: self.oracles] > 0

    def by_oracle(self, values: Float[Array, " coordinates"]) -> Float[Array, " oracles"]:
        """The reward's value, and the mean over the costs."""
        return values[:1] if self.oracles == 1 else jnp.stack([values[0], values[1:].mean()])

    def _register(self, length: Lengths) -> Float[Array, " oracles"]:
        return (length // self.circuits + 1).astype(float) / 2

    def _length(self, register: Float[Array, " oracles"]) -> Lengths:
        queries = self.circuits * (2 * register.astype(self.circuits.dtype) - 1)
        return jnp.minimum(queries, self.longest)


def coherent_action(arm: Int[Array, ""], runs: Lengths) -> Action:
    runs = jnp.maximum(runs, 0)
    return Action(arm, runs[0], runs[1] if runs.size > 1 else 0)

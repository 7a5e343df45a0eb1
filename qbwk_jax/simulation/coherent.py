"""Coherent circuits: count the queries, and release each estimate only once it is paid for."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners.circuits import bare_shots, takes_tests
from qbwk_jax.learners.messages import Circuits, by_coordinate
from qbwk_jax.numerics.arrays import Sum, one_hot, overwrite, pick
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.scales import above
from qbwk_jax.quantum.estimator import Estimate, carried_out, planned
from qbwk_jax.quantum.faults import Faults, FaultyOracle
from qbwk_jax.quantum.oracle import Oracle
from qbwk_jax.quantum.tapered import TaperedQAE
from qbwk_jax.quantum.vectors import Coordinatewise, coordinate_key

Counts = Int[Array, " oracles"]
Measured = tuple[Estimate, Float[Array, " coordinates"]]  # With the scores.


class Registers(NamedTuple):
    """The size of each estimator's phase register, where it runs on the statevector back end."""

    reward: int | None = None
    cost: int | None = None


class OpenCircuits(NamedTuple):
    """For the reward oracle and, if the policy estimates it coherently, the consumption oracle."""

    owed: Int[Array, "oracles arms"]
    length: Int[Array, "oracles arms"]
    ended: Int[Array, "oracles arms"]  # How many circuits have.
    score: Float[Array, "coordinates arms"] | None  # d log P(all readouts) / d scaled means.
    aims: Int[Array, "parts arms"] | None  # Of each open circuit of bare shots.
    thresholds: Float[Array, " arms"] | None = None  # Likewise, where one can be a test.
    turned: Sum | None = None  # With phases: the sum of each open circuit's angles.
    era: Int[Array, ""] | None = None  # How often the policy has dropped them all.

    def paid(
        self, arm: Int[Array, ""], asked: Int[Array, " oracles"], queries: ArrayLike
    ) -> tuple["OpenCircuits", "Payment"]:
        """Pay `queries` of each circuit that is `asked` for, which must owe that many."""
        owed, paying = pick(self.owed, arm), asked > 0
        opening = paying & (owed == 0)
        length = jnp.where(opening, asked, pick(self.length, arm))
        owed = jnp.where(opening, asked, owed) - jnp.where(paying, queries, owed.dtype.type(0))
        runs = self._replace(
            owed=overwrite(self.owed, arm, owed), length=overwrite(self.length, arm, length)
        )
        return runs, Payment(opening, paying & (owed == 0), length)

    def scored(self, arm: Int[Array, ""], score: Float[Array, " coordinates"]) -> Array | None:
        if self.score is None:
            return None
        return self.score + jnp.where(one_hot(arm, self.score.shape[1])[None], score[:, None], 0.0)


class Payment(NamedTuple):
    opening: Bool[Array, " oracles"]
    ending: Bool[Array, " oracles"]
    length: Int[Array, " oracles"]


class Oracles(eqx.Module):
    """The oracles of every arm, and the circuits to run on them."""

    circuits: Circuits
    outcomes: Outcomes
    unit: Float[Array, " coordinates"]
    origin: Float[Array, " coordinates"] | None
    means: Float[Array, "coordinates arms"]  # Scaled, and as coherent queries see them.
    registers: Registers = eqx.field(static=True)
    in_blocks: bool = eqx.field(static=True)
    faults: Faults | None = None  # Without them, the truth is what the estimators assume.
    key: Any = None  # Of the run.
    answers: Float[Array, "2 arms"] | None = None  # A device's counts. A negative one is drawn.
    coupled: bool = eqx.field(static=True, default=False)

    @property
    def takes_bare_shots(self) -> bool:
        return bare_shots(self.circuits)

    def start(self, with_score: bool, count_type: Any) -> OpenCircuits:
        arms = self.means.shape[1]
        zeros = jnp.zeros((1 if self.circuits.cost is None else 2, arms), count_type)
        score = jnp.zeros_like(self.means) if with_score else None
        aims = jnp.ones((3, arms), count_type) if self.takes_bare_shots else None
        thresholds = jnp.zeros(arms) if takes_tests(self.circuits) else None
        return OpenCircuits(zeros, zeros, zeros.astype(jnp.int32), score, aims, thresholds)

    def pay(
        self,
        runs: OpenCircuits,
        arm: Int[Array, ""],
        asked: Int[Array, " oracles"],
        queries: ArrayLike,
    ) -> tuple[OpenCircuits, Estimate]:
        runs, (_, ending, length) = runs.paid(arm, asked, queries)
        zeros = jnp.zeros(self.unit.size)
        nothing = Estimate(zeros, zeros, zeros + 1, zeros.astype(length.dtype))
        ended = pick(runs.ended, arm)
        estimate, score = lax.cond(
            ending.any(),
            lambda: self._release(ended, arm, length, ending, nothing),
            lambda: (nothing, zeros),
        )
        ended = overwrite(runs.ended, arm, ended + ending.astype(jnp.int32))
        return runs._replace(ended=ended, score=runs.scored(arm, score)), estimate

    def _release(
        self,
        ended: Int[Array, " oracles"],
        arm: Int[Array, ""],
        length: Int[Array, " oracles"],
        ending: Bool[Array, " oracles"],
        nothing: Estimate,
    ) -> Measured:
        cost, size = self.circuits.cost, self.unit.size
        measure = self._measure_together if _are_alike(self.circuits) else self._measure_apart
        estimate, score = measure(ended, arm, length)
        paid = by_coordinate(length[0], length[-1], size)
        # Queries too few for even the smallest circuit have measured nothing.
        due = by_coordinate(ending[0], ending[-1] & (cost is not None), size)
        valid = due & (estimate.queries <= paid)
        estimate = jax.tree.map(lambda new, empty: jnp.where(valid, new, empty), estimate, nothing)
        return estimate._replace(queries=jnp.where(due, paid, 0)), jnp.where(valid, score, 0.0)

    def _run_key(self, ended: Counts, arm: Int[Array, ""], oracle: ArrayLike) -> PRNGKeyArray:
        """An arm's k-th circuit has its own, so policies or nearby problems share their luck."""
        return derive(derive(self.key, arm, oracle), pick(ended, jnp.asarray(oracle)))

    def _measure_apart(self, ended: Counts, arm: Int[Array, ""], length: Counts) -> Measured:
        (reward, cost, failure), size, registers = self.circuits, self.unit.size, self.registers
        head = jax.tree.map(lambda array: array[0], self.of_arm(arm, registers.reward))
        plan, key = planned(reward, length[0], failure), self._run_key(ended, arm, 0)
        measured = carried_out(reward, head, plan, key, registers.reward)
        measured = jax.tree.map(lambda value: jnp.full(size, value), measured)
        if cost is None:
            return measured
        tail = jax.tree.map(lambda array: array[1:], self.of_arm(arm, registers.cost))
        plan, key = cost.plan(size - 1, length[1], failure), self._run_key(ended, arm, 1)
        vector = cost.measure(tail, plan, key, registers.cost)
        return jax.tree.map(lambda one, rest: jnp.concatenate([one[:1], rest]), measured, vector)

    def _measure_together(self, ended: Counts, arm: Int[Array, ""], length: Counts) -> Measured:
        """The same draws, from one copy of the estimator's code."""
        (estimator, _, failure), size = self.circuits, self.unit.size

        def one(marginal: Oracle, index: Array, length: Array) -> tuple[Estimate, Array]:
            is_cost = index > 0
            key = self._run_key(ended, arm, is_cost.astype(jnp.int32))
            own, whole = map(jax.random.key_data, (coordinate_key(key, index - 1), key))
            key = jax.random.wrap_key_data(jnp.where(is_cost, own, whole), impl="threefry2x32")
            sharing = jnp.where(is_cost, size - 1, 1).astype(length.dtype)
            plan = estimator.plan(jnp.maximum(length // sharing, 1), failure)
            estimate, score = estimator.measure(marginal, plan, key, None)
            return estimate._replace(queries=estimate.queries * sharing), score

        lengths = by_coordinate(length[0], length[1], size)
        return jax.vmap(one)(self.of_arm(arm, None), jnp.arange(size, dtype=jnp.int32), lengths)

    def of_arm(self, arm: Int[Array, ""], register: int | None) -> Oracle:
        """One oracle for each coordinate. The outcome law depends on the mean alone."""
        oracle: Any = Oracle
        if self.faults is not None:
            oracle = functools.partial(FaultyOracle, faults=self.faults)
        if register is None:
            return jax.vmap(oracle)(*Bernoulli(self.means).marginals(arm))
        probabilities, values = self.outcomes.marginals(arm)
        values = above(values, self.origin) / self.unit[:, None]
        return jax.vmap(oracle)(probabilities, jnp.minimum(values, 1.0))


def _are_alike(circuits: Circuits) -> bool:
    """Whether the reward and every cost take one ideal circuit of the default estimator."""
    return type(circuits.cost) is Coordinatewise and all(
        type(estimator) is TaperedQAE and estimator.is_ideal
        for estimator in (circuits.reward, circuits.cost.estimator)
    )

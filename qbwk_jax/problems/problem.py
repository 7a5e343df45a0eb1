"""A bandit with knapsacks, in the user's own units and names."""

import dataclasses
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qbwk_jax.base import display, features, limits
from qbwk_jax.base.errors import (
    InputError,
    concrete,
    require,
    require_distribution,
    require_unit,
    whole_number,
)
from qbwk_jax.base.modules import Module
from qbwk_jax.problems.arguments import (
    Names,
    Numbers,
    checked_budget,
    checked_names,
    checked_numbers,
    module_for,
    on_device,
    require_outcomes,
    stacked,
)
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.expansion import expansion
from qbwk_jax.problems.labels import Labels
from qbwk_jax.problems.log import Log
from qbwk_jax.problems.log_rows import log_rows
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.pairing import Pairing, require_few_pairs
from qbwk_jax.problems.sets import Groups, Sets
from qbwk_jax.problems.table import Table, warn_if_too_wide
from qbwk_jax.problems.weighting import effective_rows, warn_if_dominated
from qbwk_jax.quantum.preparation import with_means


class Problem(Module):
    """Arms with random rewards and costs, and a budget for each resource.

    Build one with `bernoulli`, `table` or `log`, or read one with `qb.load`. Time is always a
    resource, and is not listed. A problem is a pytree, and its numbers may be traced. One that
    `jax.vmap` returns is a batch, whose axes come first in each of its arrays.

    Attributes:
        budget_per_round: for each resource. The whole budget is this times the horizon.
        context_weights: the chances of the contexts, as they were given, or None.
        available: whether each context offers each arm, or None if all do.
        sets: has `slots`, `groups` and `combine`, or is None if a round plays one arm.
    """

    outcomes: Outcomes
    budget_per_round: Float[Array, " resources"]
    labels: Labels = eqx.field(static=True)
    _signed: bool = eqx.field(static=True, default=False)  # A reward may be negative.
    # With contexts, `outcomes` has one arm for each pair, and those of a context stand together.
    context_weights: Float[Array, " contexts"] | None = None
    available: Bool[Array, "contexts arms"] | None = None
    sets: Sets | None = eqx.field(static=True, default=None)

    @staticmethod
    def bernoulli(
        reward: Numbers,
        cost: Numbers = (),
        budget_per_round: Numbers = (),
        *,
        arms: Names = None,
        resources: Names = None,
        context_chances: Numbers | None = None,
        contexts: Names = None,
        available: Numbers | None = None,
        **sets: Any,
    ) -> "Problem":
        """Arms whose reward and costs are independent coins.

        Args:
            reward: for each arm, its mean or a `quantum.Preparation`.
            cost: the means, as `cost[resource][arm]`.
            budget_per_round: for each resource; above 0, and it may be infinite.
            arms: their names; by default `arm0`, `arm1` and so on.
            resources: their names, likewise.
            context_chances: that of each context. Every array then has an axis of contexts
                before that of the arms.
            contexts: their names.
            available: by context and arm, whether it is offered. If not, its numbers are ignored.
            **sets: `slots`, `groups` and `combine`, as for `with_sets`.

        Returns:
            The problem.

        Example:
            >>> qb.Problem.bernoulli([0.9, 0.5], cost=[[0.8, 0.2]], budget_per_round=[0.5]).arms
            ('arm0', 'arm1')
        """
        (reward, rewards), (cost, costs) = with_means(reward), with_means(cost)
        pairing = Pairing.of(context_chances, contexts, available)
        given = stacked(reward, cost, 1 + pairing.axes, module_for(reward, cost))
        means = on_device(pairing.joined(given, 1))
        if (known := concrete(means)) is not None:
            require_unit("A Bernoulli reward", known[0])
            require_unit("A Bernoulli cost", known[1:])
        problem = assemble(Bernoulli(means), budget_per_round, arms, resources, False, pairing)
        sources = {(-1, *at): own for at, own in rewards.items()} | costs
        places = ((1 + at[0], int(np.ravel_multi_index(at[1:], given.shape[1:]))) for at in sources)
        own = tuple(zip(places, sources.values(), strict=True))
        return relabelled(problem, preparations=own).with_sets(**sets)

    @staticmethod
    def table(
        probabilities: Numbers,
        reward: Numbers,
        cost: Numbers = (),
        budget_per_round: Numbers = (),
        *,
        arms: Names = None,
        resources: Names = None,
        context_chances: Numbers | None = None,
        contexts: Names = None,
        available: Numbers | None = None,
        **sets: Any,
    ) -> "Problem":
        """Arms with listed outcomes, in which reward and costs may depend on each other.

        Args:
            probabilities: as `probabilities[arm][outcome]`.
            reward: as `reward[arm][outcome]`. It may be negative.
            cost: as `cost[resource][arm][outcome]`.
            budget_per_round: for each resource.
            arms: their names; by default `arm0`, `arm1` and so on.
            resources: their names, likewise.
            context_chances: that of each context. Every array then has an axis of contexts
                before that of the arms.
            contexts: their names.
            available: by context and arm, whether it is offered. If not, its numbers are ignored.
            **sets: `slots`, `groups` and `combine`, as for `with_sets`.

        Returns:
            The problem.

        Example:
            >>> shop = qb.Problem.table([[0.75, 0.25]], [[0, 8]], [[[0, 1]]], [0.5])
            >>> shop.mean_reward.tolist()
            [2.0]
        """
        pairing = Pairing.of(context_chances, contexts, available)
        values = stacked(reward, cost, ndim=2 + pairing.axes)
        chances = checked_numbers("probabilities", probabilities)
        if chances.shape != values.shape[1:]:
            raise InputError(
                f"probabilities has the shape {chances.shape}, but reward has {values.shape[1:]}."
            )
        values, chances = (
            pairing.joined(values, 1),
            pairing.joined(chances, 0, 1 / chances.shape[-1]),
        )
        whole_number("The number of outcomes of an arm", chances.shape[1], 1, limits.OUTCOMES)
        require_distribution("probabilities", chances)
        require_outcomes(values)
        counts = jnp.full(chances.shape[0], chances.shape[1], jnp.int32)
        table, known = Table(chances.T, values.transpose(0, 2, 1), counts), concrete(reward)
        signed = known is None or bool((known.astype(float) < 0).any())
        problem = assemble(table, budget_per_round, arms, resources, signed, pairing)
        warn_if_too_wide(problem.outcomes, problem.resources)
        return problem.with_sets(**sets)

    @staticmethod
    def log(
        arm: Numbers,
        reward: Numbers,
        cost: Numbers = (),
        budget_per_round: Numbers = (),
        *,
        arms: Names = None,
        resources: Names = None,
        context: Numbers | None = None,
        context_chances: Numbers | None = None,
        contexts: Names = None,
        propensity: Numbers | None = None,
        available: Numbers | None = None,
        **sets: Any,
    ) -> "Problem":
        """Arms whose joint distribution is their rows in a log. These numbers cannot be traced.

        Args:
            arm: for each row, the index of the arm that was pulled.
            reward: for each row. It may be negative.
            cost: as `cost[resource][row]`.
            budget_per_round: for each resource.
            arms: their names; by default `arm0`, `arm1` and so on.
            resources: their names, likewise.
            context: for each row, the index of its context.
            context_chances: by default each context's share of the rows.
            contexts: their names.
            propensity: for each row, the chance with which its arm was chosen. Among the rows of
                an arm, each then weighs by the inverse of that.
            available: by context and arm, whether it is offered; by default, where it has rows.
            **sets: `slots`, `groups`, `combine` and `shared_rows`, as for `with_sets`.

        Returns:
            The problem.

        Example:
            >>> qb.Problem.log(arm=[0, 0, 1], reward=[1, 3, 5]).mean_reward.tolist()
            [2.0, 5.0]
        """
        rows, index, weights, pairing = log_rows(
            arm, reward, cost, arms, propensity, context, (contexts, context_chances, available)
        )
        outcomes = Log.of(rows, index, weights)
        require("Each value, in float32,", outcomes.rows, np.isfinite, "finite")
        signed = bool(rows[:, 0].min() < 0)
        problem = assemble(outcomes, budget_per_round, arms, resources, signed, pairing)
        problem = problem.with_sets(**sets)
        if weights is None:
            return problem
        return with_effective_rows(problem, effective_rows(weights, index), np.bincount(index))

    @property
    def arms(self) -> tuple[str, ...]:
        """The arms' names."""
        return self.labels.arms

    @property
    def resources(self) -> tuple[str, ...]:
        """The resources' names, without time."""
        return self.labels.resources

    @property
    def contexts(self) -> tuple[str, ...]:
        """The contexts' names. There are none if all rounds are alike."""
        return self.labels.contexts

    @property
    def context_chances(self) -> Float[Array, " contexts"] | None:
        """That a round has each context."""
        weights = self.context_weights
        return None if weights is None else weights / weights.sum(axis=-1, keepdims=True)

    @property
    def mean_reward(self) -> Float[Array, "*contexts arms"]:
        """Of each arm, in each context."""
        return by_context(self, self._means()[..., 0, :])

    @property
    def mean_cost(self) -> Float[Array, "resources *contexts arms"]:
        """Of each resource and arm, in each context."""
        return by_context(self, self._means()[..., 1:, :])

    def with_budget(self, budget_per_round: Numbers) -> "Problem":
        """The same arms with other budgets.

        Args:
            budget_per_round: for each resource.

        Returns:
            A new problem.
        """
        if batch_shape(self):
            return jax.vmap(lambda member: member.with_budget(budget_per_round))(self)
        budget = checked_budget(budget_per_round, self.budget_per_round.size)
        return dataclasses.replace(self, budget_per_round=budget)

    def with_sets(
        self,
        slots: int | None = None,
        groups: Groups = None,
        combine: str = "sum",
        shared_rows: bool | None = None,
    ) -> "Problem":
        """The same arms, of which a round plays a set. Their costs add.

        Args:
            slots: the most arms in a round; by default one of each group, or one.
            groups: for each arm, any name of its group, as a list or by the arms' names. A round
                plays at most one arm of a group.
            combine: whether a round earns the `"sum"` of its arms' rewards, or the `"max"`.
            shared_rows: for a log, whether the k-th rows of all arms happened together.

        Returns:
            A new problem.

        Example:
            >>> problem = qb.Problem.bernoulli([0.5, 0.5, 0.2]).with_sets(2, combine="max")
            >>> float(qb.analyze(problem).opt_per_round)
            0.75
        """
        if (sets := Sets.of(self.arms, slots, groups, combine)) is not None:
            features.require_together(features.SETS, *features_of(self))
            sets = sets.fitted_to(self.outcomes, shared_rows)
        return dataclasses.replace(self, sets=sets)

    def expanded(self) -> "Problem":
        """The ordinary problem that has each set as an arm, up to 10,000 of them.

        Returns:
            A table or, where the arms share their rows, a log. It has the same optimum.
        """
        if self.sets is None:
            return self
        chosen, outcomes = expansion(self.sets, self.outcomes, self._signed)
        names = [" + ".join(self.arms[arm] for arm in arms) or "no arm" for arms in chosen]
        problem = assemble(outcomes, self.budget_per_round, names, self.resources, self._signed)
        return relabelled(problem, reward=self.labels.reward, horizon=self.labels.horizon)

    def _means(self) -> Float[Array, "*batch coordinates arms"]:
        return jax.vmap(Problem._means)(self) if batch_shape(self) else self.outcomes.means()

    def __repr__(self) -> str:
        if not _is_one_known_problem(self):
            return display.of_fields(self)
        kind = type(self.outcomes).__name__.lower()
        means = np.asarray(self._means()).T
        rows = [[arm, *own] for arm, own in zip(pair_names(self), means, strict=True)]
        rows = list(itertools.compress(rows, offered_pairs(self)))
        text = display.grid(["arm", self.labels.reward, *self.resources], rows)
        budgets = dict(zip(self.resources, np.asarray(self.budget_per_round)[:, None], strict=True))
        limit = display.shown({name: rate.reshape(()) for name, rate in budgets.items()})
        if self.context_chances is not None:
            limit += f"\nchances of the contexts: {display.shown(self.context_chances)}"
        if self.sets is not None:
            limit += f"\n{self.sets}"
        if self.labels.effective_rows:
            limit += f"\neffective rows: {display.shown(np.array(self.labels.effective_rows))}"
        return f"Problem ({kind}), with these means:\n{text}\nbudget per round: {limit}"


def context_count(problem: Problem) -> int:
    return 0 if problem.context_weights is None else problem.context_weights.shape[-1]


def by_context(problem: Problem, values: Array) -> Array:
    """With a last axis of pairs split into contexts and arms, if the problem has contexts."""
    count, (*rest, pairs) = context_count(problem), values.shape
    return values.reshape(*rest, count, pairs // count) if count else values


def pair_names(problem: Problem) -> tuple[str, ...]:
    """One for each arm of `outcomes`."""
    pairs = tuple(f"{arm} in {context}" for context in problem.contexts for arm in problem.arms)
    return pairs or problem.arms


def offered_pairs(problem: Problem) -> np.ndarray:
    count = len(pair_names(problem))
    return np.ones(count, bool) if problem.available is None else np.ravel(problem.available)


def features_of(problem: Problem) -> list[str]:
    return [features.CONTEXTS] * bool(context_count(problem)) + [features.SETS] * bool(problem.sets)


def _is_one_known_problem(problem: Problem) -> bool:
    """A gradient has the type of a problem too, but its leaves are slopes or None."""
    numbers = problem.outcomes, problem.budget_per_round
    leaves = jax.tree.leaves(numbers, is_leaf=lambda leaf: leaf is None)
    if not all(eqx.is_array(leaf) and concrete(leaf) is not None for leaf in leaves):
        return False
    table = getattr(problem.outcomes, "table", problem.outcomes)
    sound = not isinstance(table, Table) or np.allclose(np.sum(table.probabilities, 0), 1, 1e-3)
    return bool(sound and problem.arms and not batch_shape(problem))


def batch_shape(problem: Problem) -> tuple[int, ...]:
    """The axes that `jax.vmap` has put in front."""
    return np.shape(problem.budget_per_round)[:-1] if problem.budget_per_round is not None else ()


def relabelled(problem: Problem, **changes: Any) -> Problem:
    return dataclasses.replace(problem, labels=dataclasses.replace(problem.labels, **changes))


def with_effective_rows(problem: Problem, effective: np.ndarray, rows: np.ndarray) -> Problem:
    effective, rows = (part * offered_pairs(problem) for part in (effective, rows))
    warn_if_dominated(pair_names(problem), effective, rows)
    return relabelled(problem, effective_rows=tuple(effective.tolist()))


def anonymous(problem: Problem) -> Problem:
    """`problem` without its names, so that problems of one shape share a compilation."""
    return dataclasses.replace(problem, labels=Labels())


def assemble(
    outcomes: Outcomes,
    budget_per_round: Numbers,
    arms: Names,
    resources: Names,
    signed: bool = False,
    pairing: Pairing | None = None,
) -> Problem:
    coordinates, count = eqx.filter_eval_shape(outcomes.means).shape
    chances, contexts, available = pairing or Pairing()
    if chances is not None:
        require_few_pairs(chances.size, count := count // chances.size)
    whole_number("The number of arms", count, 1, limits.ARMS)
    whole_number("The number of resources", coordinates - 1, 0, limits.RESOURCES)
    budget = checked_budget(budget_per_round, coordinates - 1)
    labels = Labels(
        checked_names("arm", arms, count),
        checked_names("resource", resources, coordinates - 1),
        contexts=() if chances is None else checked_names("context", contexts, chances.size),
    )
    if "time" in labels.resources:
        raise InputError(
            "The name 'time' stands for the horizon itself. Give the resource another, such as "
            "'seconds'."
        )
    return Problem(outcomes, budget, labels, signed, chances, jax.tree.map(jnp.asarray, available))

"""A bandit with knapsacks, in the user's own units and names."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qbwk_jax.base import display, features
from qbwk_jax.base.errors import (
    InputError,
    concrete,
    require,
    require_distribution,
    whole_number,
)
from qbwk_jax.base.limits import ARMS, OUTCOMES, RESOURCES
from qbwk_jax.base.modules import Module
from qbwk_jax.problems.arguments import (
    Names,
    Numbers,
    checked_names,
    checked_numbers,
    module_for,
    on_device,
    stacked,
)
from qbwk_jax.problems.expansion import expansion
from qbwk_jax.problems.kinds import (
    STOP,
    Kinds,
    checked_budget,
    checked_kinds,
    features_in,
    kinds_by_name,
    require_outcomes,
)
from qbwk_jax.problems.labels import Labels
from qbwk_jax.problems.log import Log
from qbwk_jax.problems.log_rows import log_rows
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.pairing import Pairing, require_few_pairs
from qbwk_jax.problems.phases import in_turn, labels_in_turn
from qbwk_jax.problems.poisson import Poisson
from qbwk_jax.problems.sets import Groups, Sets
from qbwk_jax.problems.table import Table, coins_of, warn_if_too_wide
from qbwk_jax.problems.weighting import effective_rows, warn_if_dominated
from qbwk_jax.quantum.preparation import with_means


class Problem(Module):
    """Arms with random rewards and costs, and a budget for each resource.

    Build one with `bernoulli`, `table`, `log`, `poisson` or `phases`, or read one with `qb.load`.
    Time is always a resource, and is not listed. A problem is a pytree, and its numbers may be
    traced. One that `jax.vmap` returns is a batch, whose axes come first in each of its arrays.

    Attributes:
        budget_per_round: for each resource. The whole budget is this times the horizon.
        context_weights: the chances of the contexts, as they were given, or None.
        available: whether each context offers each arm, or None if all do.
        sets: has `slots`, `groups` and `combine`, or is None if a round plays one arm.
        phased: whether its contexts are phases, which come by the clock and are not shown.
    """

    outcomes: Outcomes
    budget_per_round: Float[Array, " resources"]
    labels: Labels = eqx.field(static=True)
    _signed: bool = eqx.field(static=True, default=False)  # A reward may be negative.
    # With contexts, `outcomes` has one arm for each pair, and those of a context stand together.
    context_weights: Float[Array, " contexts"] | None = None
    available: Bool[Array, "contexts arms"] | None = None
    sets: Sets | None = eqx.field(static=True, default=None)
    phased: bool = eqx.field(static=True, default=False)
    _kinds: Kinds = eqx.field(static=True, default=None)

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
        limits: Names = None,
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
            limits: each resource's kind: `"stop"`, the default, `"sell-out"`, `"refill"`,
                `"average"` or `"floor"`. Under the last two, a cost of -p is a coin that gives -1.
            **sets: `slots`, `groups` and `combine`, as for `with_sets`.

        Returns:
            The problem.

        Examples:
            >>> qb.Problem.bernoulli([0.9, 0.5], cost=[[0.8, 0.2]], budget_per_round=[0.5]).arms
            ('arm0', 'arm1')
        """
        (reward, rewards), (cost, costs) = with_means(reward), with_means(cost)
        pairing = Pairing.of(context_chances, contexts, available)
        given = stacked(reward, cost, 1 + pairing.axes, module_for(reward, cost))
        means = on_device(pairing.joined(given, 1))
        kinds = checked_kinds(limits, len(means) - 1)
        coins = coins_of(means, kinds, cost)
        problem = assemble(coins, budget_per_round, arms, resources, False, pairing, kinds)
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
        limits: Names = None,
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
            limits: as for `bernoulli`. A cost under `"average"` or `"floor"` may be negative.
            **sets: `slots`, `groups` and `combine`, as for `with_sets`.

        Returns:
            The problem.

        Examples:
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
        whole_number("The number of outcomes of an arm", chances.shape[1], 1, OUTCOMES)
        require_distribution("probabilities", chances)
        require_outcomes(values, kinds := checked_kinds(limits, len(values) - 1))
        counts = jnp.full(chances.shape[0], chances.shape[1], jnp.int32)
        table = Table(chances.T, values.transpose(0, 2, 1), counts)
        signed = _may_be_negative(reward)
        problem = assemble(table, budget_per_round, arms, resources, signed, pairing, kinds)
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
        limits: Names = None,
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
            limits: as for `table`.
            **sets: `slots`, `groups`, `combine` and `shared_rows`, as for `with_sets`.

        Returns:
            The problem.

        Examples:
            >>> qb.Problem.log(arm=[0, 0, 1], reward=[1, 3, 5]).mean_reward.tolist()
            [2.0, 5.0]
        """
        rows, index, weights, pairing = log_rows(
            arm, reward, cost, arms, propensity, context, (contexts, context_chances, available)
        )
        require_outcomes(rows.T, kinds := checked_kinds(limits, rows.shape[1] - 1))
        outcomes = Log.of(rows, index, weights)
        require("Each value, in float32,", outcomes.rows, np.isfinite, "finite")
        signed = bool(rows[:, 0].min() < 0)
        problem = assemble(outcomes, budget_per_round, arms, resources, signed, pairing, kinds)
        problem = problem.with_sets(**sets)
        if weights is None:
            return problem
        return with_effective_rows(problem, effective_rows(weights, index), np.bincount(index))

    @staticmethod
    def poisson(
        rate: Numbers,
        reward: Numbers,
        cost: Numbers = (),
        budget_per_round: Numbers = (),
        *,
        arms: Names = None,
        resources: Names = None,
        limits: Names = None,
        most_sales: int | None = None,
    ) -> "Problem":
        """Arms that make a Poisson number of sales in a round. Policies know all but the rates.

        Args:
            rate: for each arm, its mean sales.
            reward: for each arm, that of one sale.
            cost: that of one sale, as `cost[resource][arm]`.
            budget_per_round: for each resource.
            arms: their names; by default `arm0`, `arm1` and so on.
            resources: their names, likewise.
            limits: as for `table`.
            most_sales: in a round; by default so many that under 1e-7 of the rounds would have
                more. Under `jit` or `vmap` it is 63, and a rate too large for that becomes NaN.

        Returns:
            The problem.

        Examples:
            >>> shop = qb.Problem.poisson([2.0, 0.5], [3, 8], [[1, 1]], budget_per_round=[1])
            >>> [round(mean, 3) for mean in shop.mean_reward.tolist()]
            [6.0, 4.0]
        """
        each, rates = stacked(reward, cost, ndim=1), checked_numbers("rate", rate)
        if rates.shape != each.shape[1:]:
            raise InputError(f"rate has the shape {rates.shape}, but reward has {each.shape[1:]}.")
        require_outcomes(each, kinds := checked_kinds(limits, len(each) - 1))
        sales, signed = Poisson.of(rates, each, most_sales), _may_be_negative(reward)
        return assemble(sales, budget_per_round, arms, resources, signed, kinds=kinds)

    @staticmethod
    def phases(
        problems: Sequence["Problem"], shares: Numbers | None = None, *, names: Names = None
    ) -> "Problem":
        """Problems that follow one another. No policy is told when.

        Args:
            problems: with the same arms and resources. The first gives the budgets and limits.
            shares: of the horizon, for each phase; by default equal ones.
            names: of the phases; by default `phase0`, `phase1` and so on.

        Returns:
            A problem whose `contexts` are the phases, and whose `context_chances` are their shares.

        Examples:
            >>> coins = [qb.Problem.bernoulli(means) for means in ([1, 0], [0, 0.5])]
            >>> float(qb.analyze(qb.Problem.phases(coins)).opt_per_round)
            0.75
        """
        first, count = _first_of_like(problems), len(problems)
        shares = np.full(count, 1 / count) if shares is None else shares
        if (shares := checked_numbers("shares", shares)).shape != (count,):
            raise InputError(f"There are {count} phases, and shares needs one number for each.")
        require("shares", shares, lambda x: x > 0, "above 0")
        require_distribution("shares", shares[None])
        pairing = Pairing(shares, checked_names("phase", names, count))
        outcomes, signed = in_turn([x.outcomes for x in problems]), any(x._signed for x in problems)
        given = first.budget_per_round, first.arms, first.resources
        whole = assemble(outcomes, *given, signed, pairing, first._kinds, phased=True)
        return relabelled(whole, **labels_in_turn([own.labels for own in problems]))

    @property
    def limits(self) -> tuple[str, ...]:
        """Each resource's kind of limit."""
        return self._kinds or (STOP,) * self.budget_per_round.shape[-1]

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
        budget = checked_budget(budget_per_round, self.budget_per_round.size, self._kinds)
        return dataclasses.replace(self, budget_per_round=budget)

    def with_limits(self, limits: "Names | Mapping[str, str]") -> "Problem":
        """The same arms and budgets, with other kinds of limit.

        Args:
            limits: as for `bernoulli`, or by the names of the resources that change.

        Returns:
            A new problem.

        Examples:
            >>> qb.load("pricing").with_limits({"stock": "refill"}).limits
            ('refill',)
        """
        if isinstance(limits, Mapping):
            limits = kinds_by_name(limits, self.resources, self.limits)
        kinds = checked_kinds(limits, len(self.resources))
        if not batch_shape(self):
            require_outcomes(self.outcomes.least(), kinds)
            checked_budget(self.budget_per_round, len(self.resources), kinds)
        problem = dataclasses.replace(self, _kinds=kinds)
        features.require_together(*features_of(problem))
        return problem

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

        Examples:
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
            title = "shares of the phases" if self.phased else "chances of the contexts"
            limit += f"\n{title}: {display.shown(self.context_chances)}"
        if self._kinds:
            limit += f"\nlimits: {', '.join(self._kinds)}"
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


def shown_contexts(problem: Problem) -> int:
    return 0 if problem.phased else context_count(problem)


def features_of(problem: Problem) -> list[str]:
    found = {
        features.CONTEXTS: shown_contexts(problem),
        features.PHASES: problem.phased,
        features.SETS: problem.sets,
        features.POISSON: isinstance(problem.outcomes, Poisson),
    }
    return [feature for feature in found if found[feature]] + features_in(problem._kinds)


def _may_be_negative(reward: Numbers) -> bool:
    return (known := concrete(reward)) is None or bool((known.astype(float) < 0).any())


def _first_of_like(phases: Sequence[Problem]) -> Problem:
    if not isinstance(phases, Sequence) or not phases:
        raise InputError("Problem.phases needs a list of problems, one for each phase.")
    for number, own in enumerate(phases, 1):
        if not isinstance(own, Problem) or batch_shape(own) or own.phased:
            raise InputError(f"Phase {number} must be one Problem, without phases of its own.")
        features.require_together(features.PHASES, *features_of(own))
        for kind in ("arms", "resources"):
            if (mine := getattr(own, kind)) != (first := getattr(phases[0], kind)):
                raise InputError(
                    f"Phase {number} has the {kind} {mine}, but the first has {first}."
                )
        if (means := concrete(own.outcomes.least())) is not None:
            require_outcomes(means, phases[0]._kinds)
    return phases[0]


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
    kinds: Kinds = None,
    phased: bool = False,
) -> Problem:
    coordinates, count = eqx.filter_eval_shape(outcomes.means).shape
    chances, contexts, available = pairing or Pairing()
    if chances is not None:
        require_few_pairs(chances.size, count := count // chances.size)
    whole_number("The number of arms", count, 1, ARMS)
    whole_number("The number of resources", coordinates - 1, 0, RESOURCES)
    budget = checked_budget(budget_per_round, coordinates - 1, kinds)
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
    available = jax.tree.map(jnp.asarray, available)
    problem = Problem(outcomes, budget, labels, signed, chances, available, None, phased, kinds)
    features.require_together(*features_of(problem))
    return problem

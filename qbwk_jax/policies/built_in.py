"""What the built-in rules share: a learner gives means, and an allocator turns them into pulls."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from qbwk_jax.base import features
from qbwk_jax.base.errors import require_index
from qbwk_jax.learners import by_context
from qbwk_jax.learners.abstract import Belief, Intent, Learner, Means
from qbwk_jax.learners.messages import (
    Action,
    AimedAction,
    AimedBlock,
    Block,
    Circuits,
    Limit,
    Observed,
)
from qbwk_jax.learners.setting import Setting, with_losses
from qbwk_jax.lp import Simplex
from qbwk_jax.numerics.arrays import as_float, either, pick
from qbwk_jax.numerics.loops import scan
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.allocator import Brief
from qbwk_jax.policies.memory import Memory, checked_memory
from qbwk_jax.policies.mixer import Mixer
from qbwk_jax.policies.pacing import Pacing
from qbwk_jax.policies.planner import Planner
from qbwk_jax.policies.protocol import Policy
from qbwk_jax.policies.rule import Backlog, Budget, Observation, Rule
from qbwk_jax.problems.kinds import features_in
from qbwk_jax.problems.relaxation import barred


class State(NamedTuple):
    setting: Setting
    belief: Belief
    allocator: Any
    budget: Any = None  # Only in a user's own loop, where no world keeps it.
    awaited: Any = None  # Likewise.
    recall: Any = None  # Under a memory.


def as_offered(means: Means, setting: Setting, context: Any) -> Means:
    """With rewards measured from that of passing, and a loss where an arm is not offered."""
    offered = None if setting.available is None else pick(setting.available.T, context)
    return barred(with_losses(means, setting.break_even), offered)


class BuiltIn(Rule, Policy):
    """A quantum policy and its twin differ in the learner alone."""

    batch: float | None = eqx.field(static=True, default=None, kw_only=True)
    own_learner: Any = eqx.field(default=None, kw_only=True)
    memory: Any = eqx.field(default=None, kw_only=True)
    _draws_its_means: ClassVar[bool] = False
    _kind: ClassVar[tuple[str, ...]] = ()

    @property
    @abc.abstractmethod
    def learner(self) -> Learner:
        """The user's own, or one built from the fields that users set and stores identify."""

    @abc.abstractmethod
    def _means(self, belief: Belief, context: Any, key: PRNGKeyArray, best: Any) -> Means:
        """Those to act on. In a block, a draw may have to be the `best` of many."""

    @property
    def _features(self) -> list[str]:
        """Its own, in the table of features."""
        has_other_solver = not eqx.tree_equal(getattr(self, "solver", Simplex()), Simplex())
        found = {features.SOLVER: has_other_solver, features.MEMORY: self._has_memory}
        return [*self._kind, *(feature for feature in found if found[feature])]

    def _allocator(self, setting: Setting) -> Any:
        """A round sees only its own context's means, too few for the LP, so prices pace it."""
        if setting.contexts:
            return Pacing.start(setting, self._draws_its_means)
        return Mixer.start(setting) if setting.may_pass else Planner.start(setting)

    def _method(self, setting: Setting) -> Any:
        """By which the allocator works."""
        return cast(Any, self).solver

    def _columns_changed(self, setting: Setting) -> int:
        """From one LP to the next, which a solver with QRAM must write."""
        return setting.arms if self._draws_its_means else 1

    def opening_state(self, setting: Setting) -> Any:
        if not self._has_memory:
            return State(setting, by_context.start(self.learner, setting), self._allocator(setting))
        setting = setting.changed(lifetime=self._lifetime(setting))
        belief, recall = self._memory.start(setting)
        return State(setting, belief, self._allocator(setting), recall=recall)

    def _remember(self, memory: ArrayLike | None) -> None:
        """Equinox marks an object with an unset field, whose program the cache then cannot name."""
        if memory is not None or (self._memory_is_ours and "memory" not in vars(self)):
            self.memory = checked_memory(memory)

    @property
    def _memory_is_ours(self) -> bool:
        """In a subclass that has its own `memory`, that name means something else."""
        field = self.__dataclass_fields__["memory"]
        return field is BuiltIn.__dataclass_fields__["memory"] and type(self).memory is None

    @property
    def _has_memory(self) -> bool:
        return self._memory_is_ours and self.memory is not None

    @property
    def _memory(self) -> Memory:
        return Memory(self.memory, self.learner)

    def _lifetime(self, setting: Setting) -> Int[Array, ""] | None:
        """The rounds after which its learner starts afresh, if it does."""
        return self._memory.lifetime(setting) if self._has_memory else None

    def _aged(self, state: Any, observation: Observation) -> Any:
        if not self._has_memory:
            return state
        played = state.setting.horizon - observation.budget.rounds_left
        belief, recall = self._memory.aged(state.setting, state.belief, state.recall, played)
        return state._replace(belief=belief, recall=recall)

    def _recalled(self, state: Any, limit: Limit) -> Limit:
        return self._memory.within(state.recall, limit) if self._has_memory else limit

    def choose_round(
        self, state: Any, observation: Observation, key: PRNGKeyArray
    ) -> tuple[Action, Any]:
        state, setting, context = self._aged(state, observation), state.setting, observation.context
        belief = by_context.of(state.belief, setting, context)
        means = functools.partial(self._offered, state, belief, context)
        choice, allocator = state.allocator.choose(self._brief(setting, observation, means), key)

        def query(choice: Array) -> Action:
            arm = jnp.minimum(choice, setting.arms - 1) if setting.may_pass else choice
            action = self.learner.action(belief, Intent(arm, prices=allocator.prices(setting)))
            return action._replace(arm=choice) if setting.may_pass else action

        action = (jax.vmap(query) if setting.sets else query)(choice)
        return action, state._replace(allocator=allocator)

    def choose_block(
        self, state: Any, observation: Observation, key: PRNGKeyArray, limit: Limit
    ) -> tuple[Any, Any]:
        state, setting = self._aged(state, observation), state.setting
        limit = self._recalled(state, limit)

        def table(key: PRNGKeyArray, best: Any = None) -> Array:
            def of(belief: Belief, context: Any, draws: Array | None) -> Means:
                own = key if context is None else derive(key, context, 3)
                return self._offered(
                    state, belief, context, own, best and best._replace(draws=draws)
                )

            return by_context.each(state.belief, setting, of, best and best.draws)

        block, allocator = state.allocator.commit(
            self._brief(setting, observation, table), key, limit
        )
        if not setting.may_pass:
            block = self._with_queries(
                state, block, limit, Intent(block[0], prices=allocator.prices(setting))
            )
        return block, state._replace(allocator=allocator)

    def choose_query(self, state: Any, context: Any, arm: Int[Array, ""], limit: Limit) -> Action:
        limit = self._recalled(state, limit)
        pulls = limit.pulls if context is None else pick(limit.pulls.T, context)
        delay, prices = pick(pulls, arm), state.allocator.prices(state.setting)
        belief = by_context.of(state.belief, state.setting, context)
        return self.learner.action(belief, Intent(arm, prices=prices, delay=delay))

    def learn_round(self, state: Any, context: Any, action: Action, feedback: Observed) -> Any:
        if state.setting.sets and jnp.ndim(action.arm):
            return self._learn_set(state, action, feedback)
        arms, pulled = state.setting.arms, True
        if context is not None or state.setting.limits:
            require_index("The arm", action.arm, arms + 1)
            action, pulled = (
                action._replace(arm=jnp.minimum(action.arm, arms - 1)),
                action.arm < arms,
            )
        belief = by_context.updated(
            state.belief,
            state.setting,
            context,
            lambda old: self.learner.update(old, action, feedback),
            pulled,
        )
        recall = state.recall and state.recall.after(context, action.arm, feedback.pulls)
        allocator = state.allocator.after(feedback.pulls)
        return state._replace(belief=belief, allocator=allocator, recall=recall)

    def _learn_set(self, state: Any, action: Action, feedback: Any) -> Any:
        arms, slots = state.setting.arms, jnp.asarray(action.arm)
        require_index("Each arm", slots, arms + 1)
        actions = jax.tree.map(
            lambda x: jnp.broadcast_to(x, slots.shape), action._replace(arm=slots)
        )
        shown = feedback._replace(
            reward=as_float(feedback.reward), cost=as_float(feedback.cost), budget_left=None
        )

        def learn(old: Belief, own: tuple[Any, Any]) -> tuple[Belief, None]:
            pull = own[0]._replace(arm=jnp.minimum(own[0].arm, arms - 1))
            new = self.learner.update(old, pull, own[1]._replace(budget_left=feedback.budget_left))
            return either(own[0].arm < arms, new, old), None

        return state._replace(belief=scan(learn, state.belief, (actions, shown))[0])

    def circuits(self, setting: Setting) -> Circuits | None:
        if self._has_memory:
            setting = setting.changed(lifetime=self._lifetime(setting)).for_a_learner()
        return self.learner.circuits(setting)

    def report(self, state: Any) -> dict[str, Array]:
        if not hasattr(state, "belief"):  # A subclass may keep a state of its own.
            return {}
        learnt = by_context.averaged(state.belief, state.setting, self.learner.report)
        return state.allocator.report() | learnt

    def watch(self, state: Any) -> dict[str, Array]:
        if not hasattr(state, "belief"):
            return {}
        own = by_context.each(state.belief, state.setting, lambda x, _: self.learner.watch(x))
        if not state.setting.contexts:
            return own
        by_arm = {name: x.swapaxes(-1, -2) if x.ndim > 1 else x for name, x in own.items()}
        return by_arm | {"prices": state.allocator.prices(state.setting)}

    def _brief(self, setting: Setting, observation: Observation, means: Any) -> Brief:
        changed = self._columns_changed(setting)
        return Brief(
            setting, observation, self._method(setting), means, self._draws_its_means, changed
        )

    def _offered(
        self, state: Any, belief: Belief, context: Any, key: PRNGKeyArray, best: Any = None
    ) -> Means:
        return as_offered(self._means(belief, context, key, best), state.setting, context)

    def _with_queries(self, state: Any, pulls: Array, limit: Limit, intent: Intent) -> Any:
        """A block of these pulls, each queried as the learner would query it in a round."""

        def action(arm: Array, delay: Array) -> Action:
            return self.learner.action(state.belief, intent._replace(arm=arm, delay=delay))

        actions = jax.vmap(action)(jnp.arange(pulls.size, dtype=jnp.int32), limit.pulls)
        return (AimedBlock if isinstance(actions, AimedAction) else Block)(pulls, *actions[1:])

    # The protocol of `Policy`, for a user's own loop or subclass.

    def init(self, setting: Setting) -> Any:
        features.require_together(*self._features, *features_in(setting.limits))
        state = self.opening_state(setting.without_contexts())
        return state._replace(budget=Budget.start(setting), awaited=Backlog.start(setting))

    def select(self, state: Any, key: PRNGKeyArray) -> tuple[Action, Any]:
        budget = state.budget.after(state.awaited.rounds, state.budget.left)
        action, state = self.choose_round(state, Observation(budget), key)
        return action, state._replace(awaited=state.awaited.joined(1))

    def update(self, state: Any, action: Action, feedback: Observed) -> Any:
        state = self.learn_when_due(state, None, action, feedback)
        left = state.awaited.left(state.setting, state.budget, feedback.budget_left)
        awaited = state.awaited.answered(feedback.pulls)
        return state._replace(budget=state.budget.after(feedback.pulls, left), awaited=awaited)

    def select_block(self, state: Any, key: PRNGKeyArray, limit: Limit) -> tuple[Block, Any]:
        block, state = self.choose_block(state, Observation(state.budget), key, limit)
        rounds = block.rounds.sum() if state.setting.may_pass else 0  # Their pulls do not tell.
        return block, state._replace(budget=state.budget.after(rounds, state.budget.left))

    def query(self, state: Any, arm: Int[Array, ""], limit: Limit) -> Action:
        return self.choose_query(state, None, arm, limit)

    def update_block(self, state: Any, action: Action, feedback: Observed) -> Any:
        state = self.learn_block(state, None, action, feedback)
        rounds = 0 if state.setting.may_pass else feedback.pulls
        return state._replace(budget=state.budget.after(rounds, feedback.budget_left))

"""Which sets of arms a round may play, and how their rewards combine."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, InputWarning, concrete, unknown_name, whole_number
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.log import Log
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.table import Mixed

COMBINES = ("sum", "max")
Groups = Sequence[Hashable] | Mapping[str, Hashable] | None
Members = Bool[Array, " arms"]
_INDEPENDENT = (
    "The arms of this log are taken to be independent, which overrates the largest reward if they "
    "succeed together. If the k-th rows of all arms belong together, give shared_rows=True or "
    "--shared-rows. If they do not, say so with shared_rows=False or --no-shared-rows."
)


@dataclasses.dataclass(frozen=True)
class Sets:
    """A round plays up to `slots` different arms, and at most one of each group."""

    slots: int
    groups: tuple[int, ...]  # Of each arm, numbered from 0. Without any, each arm has its own.
    combine: str = "sum"
    shared_rows: bool = False  # The arms of a log meet the same row in a round.
    levels: tuple[float, ...] = ()  # Where the largest counts: the positive values of a reward.

    @staticmethod
    def of(arms: Sequence[str], slots: Any, groups: Groups, combine: str) -> "Sets | None":
        """None where a round plays one arm."""
        if combine not in COMBINES:
            raise unknown_name("way to combine rewards", combine, COMBINES)
        numbers = tuple(range(len(arms))) if groups is None else _numbered(groups, arms)
        most = max(numbers) + 1
        if slots is None:
            if groups is None and combine != "sum":
                raise InputError(f"combine='{combine}' needs slots: how many arms a round plays.")
            slots = 1 if groups is None else most
        if (slots := whole_number("slots", slots, 1, limits.ARMS)) > most:
            kind = "arms" if most == len(arms) else "groups, of which a round plays one arm each"
            raise InputError(f"There are {slots} slots, but only {most} {kind}.")
        return None if slots == 1 else Sets(slots, numbers, combine)

    def fitted_to(self, outcomes: Outcomes, shared_rows: bool | None) -> "Sets":
        if shared_rows is None and self.combine == "max" and isinstance(outcomes, Log):
            warnings.warn(_INDEPENDENT, InputWarning, stacklevel=4)
        if shared_rows:
            _require_shared_rows(outcomes)
        if self.combine == "sum":
            return dataclasses.replace(self, shared_rows=bool(shared_rows))
        values = _rewards(outcomes)
        if values[0] < 0:
            raise InputError(f"combine='max' takes no negative reward, and one is {values[0]:g}.")
        # Shared rows need no levels, and two show that there are several.
        levels = values[values > 0][-2 if shared_rows else 0 :].tolist() or [1.0]
        whole_number("With combine='max', the number of rewards", len(levels), 1, limits.LEVELS)
        return dataclasses.replace(self, shared_rows=bool(shared_rows), levels=tuple(levels))

    @property
    def arms(self) -> int:
        return len(self.groups)

    @property
    def has_groups(self) -> bool:
        return len(set(self.groups)) < self.arms

    @property
    def count(self) -> int:
        """Of the sets, without the empty one."""
        by_size = [1] + [0] * self.slots
        for size in np.bincount(self.groups).tolist():
            by_size = [1, *(more + size * fewer for fewer, more in itertools.pairwise(by_size))]
        return sum(by_size) - 1

    def __str__(self) -> str:
        apart = ", and at most one of each group" * self.has_groups
        earns = "the sum of their rewards" if self.combine == "sum" else "their largest reward"
        shared = " They meet the same row of the log." * self.shared_rows
        return f"A round plays up to {self.slots} arms{apart}. It earns {earns}.{shared}"

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        numbers = np.array(self.groups)
        groups = [np.flatnonzero(numbers == group).tolist() for group in range(numbers.max() + 1)]
        for size in range(1, self.slots + 1):
            for chosen in itertools.combinations(groups, size):
                yield from (tuple(sorted(arms)) for arms in itertools.product(*chosen))

    def excluded_by(self, arm: Int[Array, ""]) -> Members:
        """The arms that cannot join a set with this one: itself, and its group."""
        own = jnp.arange(self.arms, dtype=jnp.int32) == arm
        if not self.has_groups:
            return own
        groups = np.array(self.groups, np.int32)
        return groups == jnp.where(own, groups, -1).max()

    def members(self, slots: Int[Array, " slots"]) -> Members:
        return (jnp.arange(self.arms, dtype=jnp.int32)[None] == slots[:, None]).any(axis=0)

    def in_slots(self, members: Members) -> Int[Array, " slots"]:
        """The arms in rising order. An empty slot has the arm one past the last."""
        arms, taken = jnp.arange(self.arms, dtype=jnp.int32), [jnp.int32(-1)]
        for _ in range(self.slots):
            taken.append(jnp.where(members & (arms > taken[-1]), arms, self.arms).min())
        return jnp.stack(taken[1:])

    def allows(self, slots: Int[Array, " slots"]) -> Bool[Array, ""]:
        members, is_used = self.members(slots), slots != self.arms
        if self.has_groups:
            of_group = np.arange(max(self.groups) + 1)[:, None] == np.array(self.groups)[None]
            members = (of_group & members[None]).any(axis=1)
        return members.sum(dtype=jnp.int32) == is_used.sum(dtype=jnp.int32)

    def fault_of(self, slots: Sequence[int]) -> str | None:
        """In words, the rule that a set breaks."""
        used = [arm for arm in slots if arm != self.arms]
        if any(not 0 <= arm < self.arms for arm in used):
            return f"its arms are {list(slots)}, and each must be from 0 to {self.arms - 1}"
        for one, other in itertools.combinations(used, 2):
            if one == other:
                return f"it has the arm {one} twice"
            if self.groups[one] == self.groups[other]:
                return f"its arms {one} and {other} are of one group"
        return None


@functools.lru_cache(16)
def listed(sets: Sets) -> np.ndarray:
    """By slot and set, with the empty set first."""
    rows = [(*arms, *[sets.arms] * (sets.slots - len(arms))) for arms in ((), *sets)]
    return np.array(rows, np.int32).T


def _numbered(groups: Any, arms: Sequence[str]) -> tuple[int, ...]:
    if isinstance(groups, Mapping):
        for name in groups:
            if name not in arms:
                raise unknown_name("arm", str(name), arms, "groups")
        groups = [groups.get(arm, (arm,)) for arm in arms]
    names = groups.tolist() if hasattr(groups, "tolist") else groups
    if not isinstance(names, list | tuple) or not all(isinstance(x, Hashable) for x in names):
        raise InputError(f"groups must name the group of each arm, but it is {groups!r}.")
    if len(names) != len(arms):
        raise InputError(f"There are {len(arms)} arms, but groups has {len(names)} entries.")
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return tuple(numbers[name] for name in names)


def _rewards(outcomes: Any) -> np.ndarray:
    """All that can occur, in rising order."""
    if isinstance(outcomes, Bernoulli):
        return np.ones(1)
    if isinstance(outcomes, Mixed):
        return np.union1d(_rewards(outcomes.table), [1.0])
    values = concrete(outcomes.rows[:, 0] if isinstance(outcomes, Log) else outcomes.values[0])
    if values is None:
        raise InputError("With combine='max', a table's rewards cannot be traced. Its chances can.")
    return np.unique(values)


def _require_shared_rows(outcomes: Outcomes) -> None:
    if not isinstance(outcomes, Log) or outcomes.weights is not None:
        raise InputError(
            "Only the arms of a log of single pulls, without propensities, share rows."
        )
    if (counts := np.asarray(outcomes.counts)).min() < counts.max():
        raise InputError(
            f"Arms that share their rows need equally many, but they have from {counts.min():,} "
            f"to {counts.max():,}. Leave out the rows in which an arm has no result."
        )

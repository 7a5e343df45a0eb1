"""A loop in which each seed keeps its own clock, so that an accelerator hardly ever takes a test.

A step attempts the loop's body, with a fixed number of turns for each `short_while` in it. If that
is too few for a seed, it keeps its old carry and the inner loop's progress. The next step computes
the same inputs again, and goes on from there. A seed that takes a branch waits in the same way,
until one of the steps in which all branches run. So each seed gets the values of the plain loop.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool

from qbwk_jax._compiler.batching import any_lane, named
from qbwk_jax._compiler.jaxprs import (
    ANY_LANE,
    CALLS,
    Recording,
    Values,
    bind,
    constant,
    equations,
    is_call_to,
    run_program,
    subprograms,
    trip_count,
    while_parts,
    work_of,
)

STEPS_BETWEEN_TESTS = 128
_MARK = "qbwk_short_while"
_LEAST_PERIOD, _STEPS_FOR_A_BRANCH = 8, 4  # Branches are to take a quarter as long as the steps.
Flag = Bool[Array, ""]
Place = tuple[int, ...]  # Of an equation, through the calls, loops and branches around it.


class _Mark(NamedTuple):
    turns: int
    late: bool = False


class _Progress(NamedTuple):
    begun: Flag
    carry: list[Array]

    @staticmethod
    def before(loop: JaxprEqn) -> "_Progress":
        types: list[Any] = [var.aval for var in loop.outvars]
        return _Progress(jnp.array(False), [jnp.zeros(own.shape, own.dtype) for own in types])


class _Kind(NamedTuple):
    """What a step runs. A seed that needs the rest waits."""

    dearest_branch: float  # By its work.
    late_loops: bool


class _State(NamedTuple):
    carry: Values
    progress: dict[Place, _Progress]
    is_late: Flag  # It has come to a late loop.
    waits: Flag  # Its last step was not finished.


def marked_loop(going: Any, body: Any, start: Any, usual: int, late: bool) -> Any:
    return named(f"{_MARK} {usual} {late:d}", functools.partial(lax.while_loop, going, body))(start)


def while_loop(going: Callable[[Any], Flag], body: Callable[[Any], Any], start: Any) -> Any:
    leaves, structure = jax.tree.flatten(start)
    program, inputs, _ = Recording.of(body, jax.tree.map(jnp.asarray, start))
    closed, leaves = inputs[: len(inputs) - len(leaves)], inputs[len(inputs) - len(leaves) :]
    loops = list(_loops_in(program))

    def is_going(carry: Values) -> Flag:
        return going(jax.tree.unflatten(structure, carry))

    def step(kind: _Kind, state: _State) -> _State:
        attempt = _Attempt(kind, dict(state.progress), wanted := is_going(state.carry))
        carry = attempt.turn(program, closed, state.carry, ())
        is_late = state.is_late | attempt.needs_late
        return _State(carry, attempt.progress, is_late, wanted & ~attempt.active)

    def periods(branches: list[int], late_loops: bool, state: _State) -> _State:
        """The steps up to the next test. The last of each period runs these branches."""
        usual = functools.partial(step, _Kind(-1, late_loops))
        if not branches:
            return _repeated(STEPS_BETWEEN_TESTS, usual, state)
        length, kind = _period(sum(branches), light), _Kind(max(branches), late_loops)
        count = STEPS_BETWEEN_TESTS // length
        return _repeated(count, lambda x: step(kind, _repeated(length - 1, usual, x)), state)

    def stretch(state: _State) -> _State:
        if not any(mark.late for _, _, mark in loops):
            return periods(branches, True, state)
        # Until a seed needs a late loop, the steps go without. Dear branches are shared by both.
        cheap = [work for work in branches if _period(work, light) < STEPS_BETWEEN_TESTS // 2]
        late, early = functools.partial(periods, [], True), functools.partial(periods, cheap, False)
        state = lax.cond(any_lane(state.is_late), late, early, state)
        with_all = functools.partial(step, _Kind(math.inf, True))
        return lax.cond(any_lane(state.waits), with_all, lambda state: state, state)

    branches = [_work_of_branch(eqn) for eqn in equations(program) if _is_branch(eqn)]
    light = _work(program)
    progress = {place: _Progress.before(eqn) for place, eqn, _ in loops}
    first = _State(leaves, progress, jnp.array(False), jnp.array(False))
    end = lax.while_loop(lambda state: any_lane(is_going(state.carry)), stretch, first)
    return jax.tree.unflatten(structure, end.carry)


class _Attempt:
    """One seed's pass through a program. It is `active` until it comes to unfinished work."""

    def __init__(self, kind: _Kind, progress: dict[Place, _Progress], active: Flag) -> None:
        self.kind, self.progress, self.active = kind, progress, active
        self.needs_late = jnp.array(False)

    def turn(self, body: ClosedJaxpr, fixed: Values, carry: Values, place: Place) -> list[Array]:
        """A loop's next carry or, if the body is unfinished, the old one."""
        new = self.run(body, [*fixed, *carry], place)
        for own, progress in _within(self.progress, place).items():
            self.progress[own] = progress._replace(begun=progress.begun & ~self.active)
        return _chosen(self.active, new, carry)

    def run(self, program: Any, inputs: Values, place: Place, mark: _Mark | None = None) -> Values:
        jaxpr, given = program.jaxpr, [*program.consts, *inputs]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atoms: Sequence[Any]) -> list[Array]:
            return [constant(x) if isinstance(x, Literal) else known[x] for x in atoms]

        for index, eqn in enumerate(jaxpr.eqns):
            outputs = self._equation(eqn, read(eqn.invars), (*place, index), mark)
            known.update(zip(eqn.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _equation(self, eqn: JaxprEqn, inputs: Values, place: Place, mark: _Mark | None) -> Values:
        name = eqn.primitive.name
        if is_call_to(eqn, ANY_LANE):
            return inputs
        if name in CALLS:
            return self.run(eqn.params[CALLS[name]], inputs, place, _mark_of(eqn))
        if _is_branch(eqn):
            return self._branch(eqn, inputs[0] > 0, inputs[1:], place)
        if name == "while" and (mark := _turns_of(eqn, mark)):
            return self._loop(eqn, inputs, place, mark)
        return bind(eqn, *inputs)

    def _branch(self, eqn: JaxprEqn, taken: Flag, inputs: Values, place: Place) -> Values:
        usual, rare = eqn.params["branches"]
        outputs, passing = run_program(usual, *inputs), self.active & ~taken
        if _work_of_branch(eqn) > self.kind.dearest_branch:
            self.active = passing
            return outputs
        self.active &= taken
        outputs = _chosen(taken, self.run(rare, inputs, place), outputs)
        self.active |= passing
        return outputs

    def _loop(self, eqn: JaxprEqn, inputs: Values, place: Place, mark: _Mark) -> Values:
        (for_test, for_body, start), (begun, saved) = while_parts(eqn, inputs), self.progress[place]

        def tested(carry: Values) -> Array:
            """Under a `vmap` of its own it has axes, which come first in the carry too."""
            test = _Attempt(self.kind, {}, self.active)
            return test.run(eqn.params["cond_jaxpr"], [*for_test, *carry], place)[0]

        def going(carry: Values) -> Flag:
            return tested(carry).any()

        def turn(state: Any) -> Any:
            (carry, inner), wanted = state, tested(state[0])
            attempt = _Attempt(self.kind, dict(inner), self.active & wanted.any())
            new = attempt.turn(eqn.params["body_jaxpr"], for_body, carry, place)
            return _chosen(wanted, new, carry) if wanted.ndim else new, attempt.progress

        carry = start
        if mark.late:
            self.needs_late |= self.active & going(start)
        if self.kind.late_loops or not mark.late:
            resumed = _chosen(begun, saved, start), _within(self.progress, place)
            carry, inner = _repeated(mark.turns, turn, resumed)
            self.progress |= inner | {place: _Progress(begun | self.active, carry)}
        self.active &= ~going(carry)
        return carry


def _repeated(count: int, body: Callable[[Any], Any], start: Any) -> Any:
    """The compiler can count its steps."""
    if count == 1:
        return body(start)
    first = jnp.int32(0), start
    return lax.while_loop(lambda x: x[0] < count, lambda x: (x[0] + 1, body(x[1])), first)[1]


def _chosen(condition: Array, new: Values, old: Values) -> list[Array]:
    def spread(value: Array) -> Array:
        return lax.broadcast_in_dim(condition, value.shape, range(condition.ndim))

    return [b if a is b else lax.select(spread(b), a, b) for a, b in zip(new, old, strict=True)]


def _within(progress: dict[Place, _Progress], place: Place) -> dict[Place, _Progress]:
    return {own: x for own, x in progress.items() if own[: len(place)] == place != own}


def _is_branch(eqn: JaxprEqn) -> bool:
    """One that the platform decides is settled by the compiler."""
    is_fixed = eqn.params.get("branches_platforms") is not None
    return eqn.primitive.name == "cond" and len(eqn.params["branches"]) == 2 and not is_fixed


def _mark_of(eqn: JaxprEqn) -> _Mark | None:
    mark, *numbers = str(eqn.params.get("name")).split()
    return _Mark(int(numbers[0]), numbers[1] == "1") if mark == _MARK else None


def _turns_of(loop: JaxprEqn, mark: _Mark | None) -> _Mark | None:
    """A counted loop around a marked one may lose some turns to it. Any other keeps its tests."""
    count = trip_count(loop)
    if mark is None and count and any(map(_mark_of, equations(loop.params["body_jaxpr"]))):
        return _Mark(count + count // 4)
    return mark


def _loops_in(
    program: Any, place: Place = (), mark: _Mark | None = None
) -> Iterator[tuple[Place, JaxprEqn, _Mark]]:
    for index, eqn in enumerate(program.eqns):
        name, own = eqn.primitive.name, (*place, index)
        if name in CALLS:
            yield from _loops_in(eqn.params[CALLS[name]], own, _mark_of(eqn))
        elif _is_branch(eqn):
            yield from _loops_in(eqn.params["branches"][1], own)
        elif name == "while" and (turns := _turns_of(eqn, mark)):
            yield own, eqn, turns
            yield from _loops_in(eqn.params["body_jaxpr"], own)


def _period(of_branches: int, of_a_step: int) -> int:
    steps = max(_STEPS_FOR_A_BRANCH * of_branches / max(of_a_step, 1), _LEAST_PERIOD)
    return min(2 ** round(math.log2(steps)), STEPS_BETWEEN_TESTS)


def _work_of_branch(branch: JaxprEqn) -> int:
    return _work(branch.params["branches"][1])


def _work(program: Any, mark: _Mark | None = None) -> int:
    """Without its branches and its late loops."""
    total = 0
    for eqn in program.eqns:
        if not (_is_branch(eqn) or (mark and mark.late)):
            inner = sum(_work(part, _mark_of(eqn)) for part in subprograms(eqn))
            if eqn.primitive.name == "while":
                inner *= mark.turns if mark else trip_count(eqn) or 1
            total += inner or work_of(eqn)
    return total

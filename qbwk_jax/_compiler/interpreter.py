"""Evaluate a jaxpr on a batch that lies in the last axis, skipping branches that no lane takes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool

from qbwk_jax._compiler import hints, materialise, rare_branches, target
from qbwk_jax._compiler.jaxprs import (
    ANY_LANE,
    CALLS,
    ELEMENTWISE,
    WORK,
    Flags,
    Values,
    bind,
    constant,
    equation_flags,
    is_call_to,
    output_flags,
    while_parts,
)

# What is raised at an operation that cannot take its batch last. A note names the operation.
UNBATCHABLE = (TypeError, ValueError, IndexError, NotImplementedError)
# Each stored value is one more kernel to compile and to launch, so cheap ones are recomputed.
_STORE_BEFORE_BROADCAST = 4
_STORE_AFTER_REDUCTION = 10
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_SHORT_AXIS = 16  # A reduction over no more entries is written out.
_FOLDS = 8  # The slices that one step of a long reduction combines.


class _Loop(NamedTuple):
    going: Bool[Array, " lanes"]
    carry: list[Array]


def evaluate(
    program: ClosedJaxpr, inputs: Values, flags: Flags, wanted: Flags, width: int, gathers: bool
) -> list[Array]:
    """The outputs of `program`. Those that are `wanted` have a last axis of `width` lanes.

    A rare branch serves its lanes one by one or, if it `gathers` them, in groups.
    """
    last = [True] * len(wanted)
    return _Interpreter(width, gathers, inputs).run(program, inputs, flags, wanted, last)


class _Interpreter:
    def __init__(self, width: int, gathers: bool, inputs: Values) -> None:
        self.width, self.gathers = width, gathers
        # By id; the arrays are held so that no id is reused.
        self.work: dict[int, tuple[Array, int]] = {}
        self.stored: dict[int, Array] = {}
        self.inputs = {id(x): x for x in inputs}

    def operations(self, value: Array) -> int:
        """How many operations each entry of `value` is away from memory."""
        return self.work.get(id(value), (value, 0))[1]

    def store(self, value: Array, least_work: int = 1) -> Array:
        """`value`, computed once for all its readers if it took `least_work` operations."""
        if id(value) not in self.stored and self.operations(value) >= least_work:
            self.stored[id(value)] = materialise(value)
        return self.stored.get(id(value), value)

    def scope(
        self, program: ClosedJaxpr, inputs: Values, flags: Flags, wanted: Flags
    ) -> list[Array]:
        """`run`, inside a loop or a branch, whose inputs are in memory already."""
        return evaluate(program, inputs, flags, wanted, self.width, self.gathers)

    def run(
        self, program: ClosedJaxpr, inputs: Values, flags: Flags, wanted: Flags, last: Flags
    ) -> list[Array]:
        """Evaluate `program`. The outputs that are `wanted` come back with a lane axis.

        Those that are `last` leave the scope as they are, and so may replace an input in place.
        """
        jaxpr = program.jaxpr
        leaving = {id(var) for var, flag in zip(jaxpr.outvars, last, strict=True) if flag}
        known = {v: (x, False) for v, x in zip(jaxpr.constvars, program.consts, strict=True)}
        known.update(zip(jaxpr.invars, zip(inputs, flags, strict=True), strict=True))

        def read(atoms: Sequence[Any]) -> tuple[list[Array], list[bool]]:
            pairs = [(constant(a), False) if isinstance(a, Literal) else known[a] for a in atoms]
            return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

        for eqn in jaxpr.eqns:
            operands, operand_flags = read(eqn.invars)
            out_flags = equation_flags(eqn, operand_flags)
            try:
                final = [id(var) in leaving for var in eqn.outvars]
                outputs = self.equation(eqn, operands, operand_flags, out_flags, final)
            except UNBATCHABLE as error:
                error.add_note(f"`{eqn.primitive.name}`")
                raise
            known.update(zip(eqn.outvars, zip(outputs, out_flags, strict=True), strict=True))
        return self.widen(*read(jaxpr.outvars), wanted)

    def widen(self, values: Values, flags: Flags, wanted: Flags) -> list[Array]:
        return [
            lax.broadcast_in_dim(x, (*jnp.shape(x), self.width), range(jnp.ndim(x)))
            if want and not has
            else x
            for x, has, want in zip(values, flags, wanted, strict=True)
        ]

    def equation(
        self, eqn: JaxprEqn, operands: Values, flags: Flags, wanted: Flags, last: Flags
    ) -> Values:
        name, params = eqn.primitive.name, eqn.params
        if is_call_to(eqn, ANY_LANE):
            return [operands[0].any()]
        if name in CALLS:
            return self.run(params[CALLS[name]], operands, flags, wanted, last)
        if not any(flags):
            return bind(eqn, *operands)
        if not eqn.outvars:
            return []
        if name == "while":
            return self.loop(eqn, operands, flags, wanted)
        if name == "cond" and (not flags[0] or self.width == 1):
            branches = [
                functools.partial(self.scope, branch, flags=flags[1:], wanted=wanted)
                for branch in params["branches"]
            ]
            return lax.switch(_of_one(operands[0]), branches, operands[1:])
        if name == "cond" and len(params["branches"]) == 2:
            return self.rare_branch(eqn, operands, flags)
        if name == "materialise":
            return [self.store(operands[0])]
        if name in ELEMENTWISE or name == "broadcast_in_dim":
            # What is about to be broadcast would otherwise be computed again for each copy.
            size = math.prod(getattr(eqn.outvars[0].aval, "shape", ())) * self.width
            operands = [
                self.store(x, _STORE_BEFORE_BROADCAST) if flag and x.size < size else x
                for x, flag in zip(operands, flags, strict=True)
            ]
        operands = [self.stored.get(id(x), x) for x in operands]
        outputs = self.array_operation(eqn, operands, flags, last[0])
        work = sum(map(self.operations, operands)) + WORK.get(name, 1)
        if name in _REDUCTIONS:
            work *= operands[0].size // max(outputs[0].size, 1)
        self.work.update((id(x), (x, min(work, 1000))) for x in outputs)
        return [
            self.store(x, _STORE_AFTER_REDUCTION) if name in _REDUCTIONS else x for x in outputs
        ]

    def array_operation(self, eqn: JaxprEqn, operands: Values, flags: Flags, last: bool) -> Values:
        name, params = eqn.primitive.name, eqn.params
        everywhere = [True] * len(flags)
        shape = (*getattr(eqn.outvars[0].aval, "shape", ()), self.width)
        first = operands[0]
        if name == "bitcast_convert_type":  # Between widths, it adds or removes the last axis.
            return [jnp.moveaxis(bind(eqn, jnp.moveaxis(first, -1, 0))[0], 0, -1)]
        if name in ELEMENTWISE:
            wide = [
                x
                if flag and x.shape == shape
                else lax.broadcast_in_dim(x, shape, _axes(x, flag, shape))
                for x, flag in zip(operands, flags, strict=True)
            ]
            if name == "select_n" and first.dtype == bool and last:
                mask, otherwise, chosen = wide
                if id(otherwise) in self.inputs:
                    return [_blend(mask, chosen, otherwise)]
                if id(chosen) in self.inputs and flags[1]:
                    return [_blend(~mask, otherwise, chosen)]
            return bind(eqn, *wide)
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(first, shape, axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(first, shape)]
        if name == "slice":
            start, limit, strides = (
                params[key] for key in ("start_indices", "limit_indices", "strides")
            )
            return [lax.slice(first, (*start, 0), (*limit, self.width), strides and (*strides, 1))]
        if name == "transpose":
            return [lax.transpose(first, (*params["permutation"], first.ndim - 1))]
        if name in ("concatenate", "rev", "squeeze", "threefry_stacked"):
            return bind(eqn, *self.widen(operands, flags, everywhere))
        if name == "dynamic_update_slice" and any(flags[2:]) and not self.gathers:
            return [_written_by_lane(*self.widen(operands, flags, everywhere))]
        if name in _REDUCTIONS and len(params["axes"]) == 1:
            (axis,) = params["axes"]
            length, on_cpu = first.shape[axis], not self.gathers
            if length > 0 and (length <= _SHORT_AXIS or on_cpu):
                return [_folded(_REDUCTIONS[name], first, axis)]
        in_axes = [-1 if flag else None for flag in flags]
        return jax.vmap(functools.partial(bind, eqn), in_axes, -1)(*operands)

    def loop(self, eqn: JaxprEqn, operands: Values, flags: Flags, carried: Flags) -> Values:
        test_inputs, body_inputs, start = while_parts(eqn, operands)
        test_flags, body_flags, start_flags = while_parts(eqn, flags)
        start = self.widen(start, start_flags, carried)
        test_flags, body_flags = [*test_flags, *carried], [*body_flags, *carried]

        def test(carry: Values) -> Array:
            return self.scope(
                eqn.params["cond_jaxpr"], [*test_inputs, *carry], test_flags, [False]
            )[0]

        def body(carry: Values) -> list[Array]:
            return self.scope(eqn.params["body_jaxpr"], [*body_inputs, *carry], body_flags, carried)

        if self.width == 1 or not output_flags(eqn.params["cond_jaxpr"], test_flags)[0]:
            return lax.while_loop(lambda carry: _of_one(test(carry)), body, start)

        def masked_body(loop: _Loop) -> _Loop:
            carry = _select(loop.going, body(loop.carry), loop.carry)
            return _Loop(test(carry), carry)

        first = _Loop(test(start), start)
        return lax.while_loop(lambda loop: loop.going.any(), masked_body, first).carry

    def rare_branch(self, eqn: JaxprEqn, operands: Values, flags: Flags) -> Values:
        usual, rare = eqn.params["branches"]
        taken, operands, flags = operands[0] > 0, operands[1:], flags[1:]
        wanted = [True] * len(eqn.outvars)
        outputs = self.run(usual, operands, flags, wanted, wanted)
        if not self.gathers:
            return rare_branches.lane_by_lane(rare, taken, operands, flags, outputs)

        def serve(inputs: Values, width: int) -> Values:
            return evaluate(rare, inputs, flags, wanted, width, True)

        return rare_branches.in_groups(serve, taken, operands, flags, outputs)


def _of_one(value: Array) -> Array:
    """What all lanes share, or the only lane has."""
    return value[0] if value.ndim else value


def _axes(operand: Array, has_lanes: bool, shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*range(operand.ndim - has_lanes), *[len(shape) - 1] * has_lanes)


def _blend(mask: Array, new: Array, old: Array) -> Array:
    return (hints.blend if target() == "cpu" else lax.select)(mask, new, old)


def _written_by_lane(array: Array, update: Array, *starts: Array) -> Array:
    """In place. The scatter that `vmap` makes would transpose the whole array and back."""

    def write(lane: Array, array: Array) -> Array:
        own = [lax.dynamic_index_in_dim(x, lane, -1, False) for x in starts]
        part = lax.dynamic_slice_in_dim(update, lane, 1, -1)
        return lax.dynamic_update_slice(array, part, [*own, lane.astype(own[0].dtype)])

    lanes = array.shape[-1]
    return write(jnp.int32(0), array) if lanes == 1 else lax.fori_loop(0, lanes, write, array)


def _select(mask: Bool[Array, " lanes"], new: Values, old: Values) -> list[Array]:
    return [
        a if a is b else _blend(jnp.broadcast_to(mask, b.shape), a, b)
        for a, b in zip(new, old, strict=True)
    ]


def _folded(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    """In a fixed order, which rounds alike at every width."""
    length = array.shape[axis]
    if length <= _SHORT_AXIS:
        parts = [lax.index_in_dim(array, i, axis, False) for i in range(length)]
        return functools.reduce(combine, parts)
    size = -(-length // _FOLDS)
    whole = length - length % size
    parts = [lax.slice_in_dim(array, at, at + size, axis=axis) for at in range(0, whole, size)]
    total = _folded(combine, materialise(functools.reduce(combine, parts)), axis)
    if whole == length:
        return total
    return combine(total, _folded(combine, lax.slice_in_dim(array, whole, None, axis=axis), axis))

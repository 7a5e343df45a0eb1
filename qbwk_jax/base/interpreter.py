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

from qbwk_jax.base.arrays import SHORT_AXIS
from qbwk_jax.base.fusion import materialise
from qbwk_jax.base.programs import ANY_LANE, is_call_to

Values = Sequence[Array]
Flags = Sequence[bool]  # Which of the values carry the lane axis.

_ELEMENTWISE = frozenset(
    """abs add and asin atan2 ceil clamp convert_element_type cos div eq
    erf erf_inv exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne
    neg not or pow rem round rsqrt select_n shift_left shift_right_logical sign sin sqrt square
    stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
_FREE = frozenset({"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"})
CPU_WIDTH = 256
# Each stored value is one more kernel to compile and to launch, so cheap ones are recomputed.
_STORE_BEFORE_BROADCAST = 4
_STORE_AFTER_REDUCTION = 10


class _Loop(NamedTuple):
    going: Bool[Array, " lanes"]
    carry: list[Array]


class _Queue(NamedTuple):
    lane: Array  # The next one to serve, or -1.
    outputs: list[Array]


def evaluate(program: ClosedJaxpr, inputs: Values, flags: Flags, width: int) -> list[Array]:
    """The outputs of `program`, each with a last axis of `width` lanes."""
    return _Interpreter(width).run(program, inputs, flags, [True] * len(program.out_avals))


def _either(first: Flags, second: Flags) -> list[bool]:
    return [a or b for a, b in zip(first, second, strict=True)]


def _output_flags(program: ClosedJaxpr, flags: Flags) -> list[bool]:
    jaxpr = program.jaxpr
    batched = {var for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in batched for atom in atoms]

    for eqn in jaxpr.eqns:
        outputs = _equation_flags(eqn, read(eqn.invars))
        batched.update(var for var, flag in zip(eqn.outvars, outputs, strict=True) if flag)
    return read(jaxpr.outvars)


def _equation_flags(eqn: JaxprEqn, flags: Flags) -> list[bool]:
    name, params = eqn.primitive.name, eqn.params
    if not any(flags) or is_call_to(eqn, ANY_LANE):
        return [False] * len(eqn.outvars)
    if name in _CALLS:
        return _output_flags(params[_CALLS[name]], flags)
    if name == "cond" and not flags[0]:
        return functools.reduce(_either, (_output_flags(b, flags[1:]) for b in params["branches"]))
    if name == "while":
        test_flags, body_flags, carry = _while_parts(eqn, flags)
        while carry != (
            grown := _either(carry, _output_flags(params["body_jaxpr"], body_flags + carry))
        ):
            carry = grown
        if not _output_flags(params["cond_jaxpr"], test_flags + carry)[0]:
            return carry
    return [True] * len(eqn.outvars)


def _while_parts(eqn: JaxprEqn, operands: Sequence[Any]) -> tuple[list[Any], ...]:
    """The constants of the test, those of the body, and the carry."""
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


class _Interpreter:
    def __init__(self, width: int) -> None:
        self.width = width
        # By id; the arrays are held so that no id is reused.
        self.work: dict[int, tuple[Array, int]] = {}
        self.stored: dict[int, Array] = {}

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
        return _Interpreter(self.width).run(program, inputs, flags, wanted)

    def run(self, program: ClosedJaxpr, inputs: Values, flags: Flags, wanted: Flags) -> list[Array]:
        """Evaluate `program`; the outputs that are `wanted` come back with a lane axis."""
        jaxpr = program.jaxpr
        known = {v: (x, False) for v, x in zip(jaxpr.constvars, program.consts, strict=True)}
        known.update(zip(jaxpr.invars, zip(inputs, flags, strict=True), strict=True))

        def read(atoms: Sequence[Any]) -> tuple[list[Array], list[bool]]:
            pairs = [(_constant(a), False) if isinstance(a, Literal) else known[a] for a in atoms]
            return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

        for eqn in jaxpr.eqns:
            operands, operand_flags = read(eqn.invars)
            out_flags = _equation_flags(eqn, operand_flags)
            outputs = self.equation(eqn, operands, operand_flags, out_flags)
            known.update(zip(eqn.outvars, zip(outputs, out_flags, strict=True), strict=True))
        return self.widen(*read(jaxpr.outvars), wanted)

    def widen(self, values: Values, flags: Flags, wanted: Flags) -> list[Array]:
        return [
            lax.broadcast_in_dim(x, (*jnp.shape(x), self.width), range(jnp.ndim(x)))
            if want and not has
            else x
            for x, has, want in zip(values, flags, wanted, strict=True)
        ]

    def equation(self, eqn: JaxprEqn, operands: Values, flags: Flags, wanted: Flags) -> Values:
        name, params = eqn.primitive.name, eqn.params
        if is_call_to(eqn, ANY_LANE):
            return [operands[0].any()]
        if name in _CALLS:
            return self.run(params[_CALLS[name]], operands, flags, wanted)
        if not any(flags):
            return _bind(eqn, *operands)
        if not eqn.outvars:
            return []
        if name == "while":
            return self.loop(eqn, operands, flags, wanted)
        if name == "cond" and not flags[0]:
            branches = [
                functools.partial(self.scope, branch, flags=flags[1:], wanted=wanted)
                for branch in params["branches"]
            ]
            return lax.switch(operands[0], branches, operands[1:])
        if name == "cond" and len(params["branches"]) == 2:
            return self.rare_branch(eqn, operands, flags)
        if name == "materialise":
            return [self.store(operands[0])]
        if name in _ELEMENTWISE or name == "broadcast_in_dim":
            # What is about to be broadcast would otherwise be computed again for each copy.
            size = math.prod(getattr(eqn.outvars[0].aval, "shape", ())) * self.width
            operands = [
                self.store(x, _STORE_BEFORE_BROADCAST) if flag and x.size < size else x
                for x, flag in zip(operands, flags, strict=True)
            ]
        operands = [self.stored.get(id(x), x) for x in operands]
        outputs = self.array_operation(eqn, operands, flags)
        work = sum(map(self.operations, operands)) + (name not in _FREE)
        if name in _REDUCTIONS:
            work *= operands[0].size // max(outputs[0].size, 1)
        self.work.update((id(x), (x, min(work, 1000))) for x in outputs)
        return [
            self.store(x, _STORE_AFTER_REDUCTION) if name in _REDUCTIONS else x for x in outputs
        ]

    def array_operation(self, eqn: JaxprEqn, operands: Values, flags: Flags) -> Values:
        name, params = eqn.primitive.name, eqn.params
        everywhere = [True] * len(flags)
        shape = (*getattr(eqn.outvars[0].aval, "shape", ()), self.width)
        first = operands[0]
        if name == "bitcast_convert_type":  # Between widths, it adds or removes the last axis.
            return [jnp.moveaxis(_bind(eqn, jnp.moveaxis(first, -1, 0))[0], 0, -1)]
        if name in _ELEMENTWISE:
            wide = self.widen(operands, flags, everywhere)
            return _bind(
                eqn, *(x if x.shape == shape else jnp.broadcast_to(x, shape) for x in wide)
            )
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(first, shape, axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(first, shape)]
        if name == "concatenate":
            return _bind(eqn, *self.widen(operands, flags, everywhere))
        if name in _REDUCTIONS and len(params["axes"]) == 1:
            (axis,) = params["axes"]
            if 0 < first.shape[axis] <= SHORT_AXIS:
                # A fixed order of operations, which vectorises and rounds alike at every width.
                parts = [lax.index_in_dim(first, i, axis, False) for i in range(first.shape[axis])]
                return [functools.reduce(_REDUCTIONS[name], parts)]
        in_axes = [-1 if flag else None for flag in flags]
        return jax.vmap(functools.partial(_bind, eqn), in_axes, -1)(*operands)

    def loop(self, eqn: JaxprEqn, operands: Values, flags: Flags, carried: Flags) -> Values:
        test_inputs, body_inputs, start = _while_parts(eqn, operands)
        test_flags, body_flags, start_flags = _while_parts(eqn, flags)
        start = self.widen(start, start_flags, carried)
        test_flags, body_flags = [*test_flags, *carried], [*body_flags, *carried]

        def test(carry: Values) -> Array:
            return self.scope(
                eqn.params["cond_jaxpr"], [*test_inputs, *carry], test_flags, [False]
            )[0]

        def body(carry: Values) -> list[Array]:
            return self.scope(eqn.params["body_jaxpr"], [*body_inputs, *carry], body_flags, carried)

        if not _output_flags(eqn.params["cond_jaxpr"], test_flags)[0]:
            return lax.while_loop(test, body, start)

        def masked_body(loop: _Loop) -> _Loop:
            carry = _select(loop.going, body(loop.carry), loop.carry)
            return _Loop(test(carry), carry)

        first = _Loop(test(start), start)
        return lax.while_loop(lambda loop: loop.going.any(), masked_body, first).carry

    def rare_branch(self, eqn: JaxprEqn, operands: Values, flags: Flags) -> Values:
        usual, rare = eqn.params["branches"]
        taken, operands, flags = operands[0] > 0, operands[1:], flags[1:]
        wanted = [True] * len(eqn.outvars)

        def serve_one(queue: _Queue) -> _Queue:
            last, outputs = queue
            lane = last.astype(jnp.uint32)  # So that no code is spent on negative indices.
            inputs = [
                lax.dynamic_index_in_dim(x, lane, x.ndim - 1, keepdims=False) if flag else x
                for x, flag in zip(operands, flags, strict=True)
            ]
            results = jax.core.eval_jaxpr(rare.jaxpr, rare.consts, *inputs)
            updated = [
                lax.dynamic_update_index_in_dim(x, result, lane, x.ndim - 1)
                for x, result in zip(outputs, results, strict=True)
            ]
            return _Queue(last_before(last), updated)

        def serve_all(queue: _Queue) -> _Queue:
            results = self.scope(rare, operands, flags, wanted)
            return _Queue(jnp.int32(-1), _select(taken, results, queue.outputs))

        def last_before(lane: Array | int) -> Array:
            indices = jnp.arange(self.width, dtype=jnp.int32)
            return jnp.where(taken & (indices < lane), indices, -1).max()

        serve = serve_one if self.width <= CPU_WIDTH else serve_all
        start = _Queue(last_before(self.width), self.run(usual, operands, flags, wanted))
        return lax.while_loop(lambda queue: queue.lane >= 0, serve, start).outputs


def _constant(literal: Any) -> Array:
    return jnp.asarray(literal.val, literal.aval.dtype)


def _select(mask: Bool[Array, " lanes"], new: Values, old: Values) -> list[Array]:
    return [
        lax.select(jnp.broadcast_to(mask, b.shape), a, b) for a, b in zip(new, old, strict=True)
    ]


def _bind(eqn: JaxprEqn, *operands: Array) -> Values:
    """Apply one equation, through JAX's own evaluator where it holds a subprogram."""
    if not any(hasattr(value, "eqns") for value in eqn.params.values()):
        outputs = eqn.primitive.bind(*operands, **eqn.params)
        return outputs if eqn.primitive.multiple_results else [outputs]
    variables = {
        atom: x
        for atom, x in zip(eqn.invars, operands, strict=True)
        if not isinstance(atom, Literal)
    }
    single = jax.make_jaxpr(lambda: ())().jaxpr.replace(
        invars=list(variables), outvars=eqn.outvars, eqns=[eqn]
    )
    return jax.core.eval_jaxpr(single, [], *variables.values())

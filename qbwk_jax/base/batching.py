"""A batching transform that keeps the batch in the last axis, and skips rare branches.

All numerical code is written for one seed. Plain `vmap` would put the seeds in front, where a CPU
cannot vectorise over them, and would run both sides of every `cond` in every round. `lanes`
replaces the `vmap` rule of a function by an interpreter of its jaxpr that does neither.

Under it, a `cond` on a per-seed value means "rare": its true branch runs only for the seeds that
take it. Use `jnp.where` for a choice that is common.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool

from qbwk_jax.base.arrays import SHORT_AXIS
from qbwk_jax.base.fusion import materialise

Result = TypeVar("Result")
Values = Sequence[Array]
Flags = Sequence[bool]  # Which of the values carry the lane axis.

_ELEMENTWISE = frozenset(
    """abs add and asin atan2 bitcast_convert_type ceil clamp convert_element_type cos div eq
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
_CPU_WIDTH = 256
# Each stored value is one more kernel to compile and to launch, so cheap ones are recomputed.
_WORTH_BROADCASTING = 4
_WORTH_REDUCING = 10


@jax.jit
def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag` or, under `lanes`, whether it holds for any seed.

    For loops and branches that are harmless to the seeds that do not need them.
    """
    return flag


def repeat(count: int, body: Callable[[Result], Result], start: Result) -> Result:
    """Apply `body` `count` times. A `fori_loop` is a `scan`, which `lanes` leaves to `vmap`."""
    return lax.while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(c[1])), (0, start))[1]


def lanes(function: Callable[..., Result], tile: int = _CPU_WIDTH) -> Callable[..., Result]:
    """`function`, with its `vmap` rule replaced. It may not close over traced values.

    A CPU takes a large batch `tile` lanes at a time, to stay in cache and to wait less for the
    slowest lane.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Result:
        arrays, static = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        leaves = [jnp.asarray(leaf) for leaf in leaves]

        def flat(*inputs: Array) -> Result:
            return function(*eqx.combine(jax.tree.unflatten(structure, inputs), static))

        program, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)

        @jax.custom_batching.custom_vmap
        def call(*inputs: Array) -> Values:
            return jax.core.eval_jaxpr(program.jaxpr, program.consts, *inputs)

        @call.def_vmap
        def batched_call(width: int, flags: Flags, *inputs: Array) -> tuple[Values, Flags]:
            tiled = width > tile and jax.default_backend() == "cpu"
            outputs = _run_tiles(program, inputs, flags, width, tile if tiled else width)
            return outputs, [True] * len(outputs)

        return jax.tree.unflatten(jax.tree.structure(shapes), call(*leaves))

    return wrapped


def one_by_one(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, whose `vmap` is a loop. It may not close over traced values."""

    def wrapped(*arguments: Any) -> Result:
        arrays, static = eqx.partition(arguments, eqx.is_array)
        return jax.custom_batching.sequential_vmap(lambda x: function(*eqx.combine(x, static)))(
            arrays
        )

    return wrapped


def _run_tiles(program: ClosedJaxpr, inputs: Values, flags: Flags, width: int, tile: int) -> Values:
    """Evaluate `program` on inputs whose batch is in front, as `vmap` has it."""
    count = -(-width // tile)

    def run(batched: Values) -> Values:
        remaining = iter(batched)
        moved = [
            jnp.moveaxis(next(remaining), 0, -1) if f else x
            for x, f in zip(inputs, flags, strict=True)
        ]
        outputs = _Interpreter(tile).scope(program, moved, flags, [True] * len(program.out_avals))
        return [jnp.moveaxis(x, -1, 0) for x in outputs]

    batched = [x for x, flag in zip(inputs, flags, strict=True) if flag]
    if count == 1:
        return run(batched)
    padded = jnp.minimum(jnp.arange(count * tile), width - 1).reshape(count, tile)
    tiles = lax.map(run, [x[padded] for x in batched])
    return [x.reshape(count * tile, *x.shape[2:])[:width] for x in tiles]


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
    if not any(flags) or params.get("name") == "any_lane":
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

    def store(self, value: Array, worth: int = 1) -> Array:
        """`value`, computed once and not again by each reader if that saves `worth` operations."""
        if id(value) not in self.stored and self.operations(value) >= worth:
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
        if params.get("name") == "any_lane":
            return [operands[0].any()]
        if name in _CALLS:
            return self.run(params[_CALLS[name]], operands, flags, wanted)
        if not any(flags):
            return _bind(eqn, *operands)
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
                self.store(x, _WORTH_BROADCASTING) if flag and x.size < size else x
                for x, flag in zip(operands, flags, strict=True)
            ]
        operands = [self.stored.get(id(x), x) for x in operands]
        outputs = self.array_operation(eqn, operands, flags)
        work = sum(map(self.operations, operands)) + (name not in _FREE)
        if name in _REDUCTIONS:
            work *= operands[0].size // max(outputs[0].size, 1)
        self.work.update((id(x), (x, min(work, 1000))) for x in outputs)
        return [self.store(x, _WORTH_REDUCING) if name in _REDUCTIONS else x for x in outputs]

    def array_operation(self, eqn: JaxprEqn, operands: Values, flags: Flags) -> Values:
        name, params = eqn.primitive.name, eqn.params
        everywhere = [True] * len(flags)
        shape = (*getattr(eqn.outvars[0].aval, "shape", ()), self.width)
        first = operands[0]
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

        def masked_body(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            going, old = state
            new = _select(going, body(old), old)
            return test(new), new

        return lax.while_loop(lambda state: state[0].any(), masked_body, (test(start), start))[1]

    def rare_branch(self, eqn: JaxprEqn, operands: Values, flags: Flags) -> Values:
        usual, rare = eqn.params["branches"]
        taken, operands, flags = operands[0] > 0, operands[1:], flags[1:]
        wanted = [True] * len(eqn.outvars)

        def serve_one(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            last, outputs = state
            lane = last.astype(jnp.uint32)  # So that no code is spent on negative indices.
            inputs = [
                lax.dynamic_index_in_dim(x, lane, x.ndim - 1, keepdims=False) if flag else x
                for x, flag in zip(operands, flags, strict=True)
            ]
            results = jax.core.eval_jaxpr(rare.jaxpr, rare.consts, *inputs)
            return last_before(last), [
                lax.dynamic_update_index_in_dim(x, result, lane, x.ndim - 1)
                for x, result in zip(outputs, results, strict=True)
            ]

        def serve_all(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            results = self.scope(rare, operands, flags, wanted)
            return jnp.int32(-1), _select(taken, results, state[1])

        def last_before(lane: Array | int) -> Array:
            indices = jnp.arange(self.width, dtype=jnp.int32)
            return jnp.where(taken & (indices < lane), indices, -1).max()

        serve = serve_one if self.width <= _CPU_WIDTH else serve_all
        start = (last_before(self.width), self.run(usual, operands, flags, wanted))
        return lax.while_loop(lambda state: state[0] >= 0, serve, start)[1]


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

"""Reading a traced program: what it calls, and which of its values differ between lanes."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array

# The names of two jitted functions that mark their place in a jaxpr.
ANY_LANE = "qbwk_any_lane"
LANES = "qbwk_lanes"

ELEMENTWISE = frozenset(
    """abs add add_any and asin atan2 blend ceil clamp convert_element_type cos div eq
    erf erf_inv exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne
    neg not or pow rem round rsqrt select_n shift_left shift_right_logical sign sin sqrt square
    stop_gradient sub tanh threefry xor""".split()  # noqa: SIM905
)
RESHAPING = frozenset({"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"})
# Any other operation counts 1.
WORK = dict.fromkeys(sorted(RESHAPING), 0) | {"threefry": 100, "threefry_stacked": 100}
_PLAIN = (
    ELEMENTWISE
    | RESHAPING
    | frozenset(
        """argmax argmin bitcast_convert_type concatenate cond copy cummax cumsum custom_jvp_call
        dynamic_slice dynamic_update_slice erfc gather iota jit le_to lt_to materialise pad
        polynomial random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_sum
        rev scan split stack threefry_stacked unstack while""".split()  # noqa: SIM905
    )
)
_LINEAR_ALGEBRA = {
    *(value.name for value in vars(lax.linalg).values() if isinstance(value, core.Primitive)),
    *("conv_general_dilated", "dot_general", "fft"),
}

# Primitives that, under `vmap`, treat each lane by itself. Those of other libraries need not.
_LANE_BY_LANE = {
    *(
        value.name
        for module in (lax, lax.linalg, core.primitives)
        for value in vars(module).values()
        if isinstance(value, core.Primitive)
    ),
    *("materialise", "random_wrap", "random_unwrap", "random_clone", "platform_index"),
    *("blend", "checkpoint", "geqrf", "one_minus_square", "remat2", "threefry", "threefry_stacked"),
} - {"rng_bit_generator", "rng_uniform"}
Values = Sequence[Array]
Flags = Sequence[bool]  # Which of the values carry the lane axis.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}


class Recording(NamedTuple):
    """A call as a closed program. The traced values that it closed over are among its inputs."""

    program: ClosedJaxpr
    inputs: list[Array]
    structure: Any  # Of the result.

    @staticmethod
    def of(function: Callable[..., Any], *arguments: Any) -> "Recording":
        arrays, static = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        leaves = [jnp.asarray(leaf) for leaf in leaves]

        def flat(*inputs: Array) -> Any:
            return function(*eqx.combine(jax.tree.unflatten(structure, inputs), static))

        program, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
        if any(isinstance(constant, jax.core.Tracer) for constant in program.consts):
            jaxpr, constants = program.jaxpr, list(program.consts)
            program = jax.make_jaxpr(lambda c, x: jax.core.eval_jaxpr(jaxpr, c, *x))(
                constants, leaves
            )
            leaves = constants + leaves
        return Recording(program, leaves, jax.tree.structure(shapes))


def run_program(program: ClosedJaxpr, *inputs: Array) -> Values:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *inputs)


def bind(eqn: JaxprEqn, *operands: Array) -> Values:
    """Apply one equation, through JAX's own evaluator where it holds a subprogram."""
    if next(subprograms(eqn), None) is None:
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


def constant(literal: Any) -> Array:
    return jnp.asarray(literal.val, literal.aval.dtype)


def work_of(eqn: JaxprEqn) -> int:
    """The operations on single numbers that it stands for."""
    name = eqn.primitive.name
    touched = eqn.invars[:1] if name.startswith(("reduce", "arg")) else eqn.outvars[:1]
    touched = eqn.invars[-1:] if name.startswith("scatter") else touched
    return WORK.get(name, 1) * sum(getattr(var.aval, "size", 0) for var in touched)


def trip_count(loop: JaxprEqn) -> int | None:
    """Of a loop that tests only whether its counter is below a constant."""
    for last in loop.params["cond_jaxpr"].eqns[-1:]:
        bound: Any = last.invars[-1]
        if last.primitive.name == "lt" and isinstance(bound, Literal):
            return int(bound.val) if jnp.result_type(bound.val).kind == "i" else None
    return None


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Every equation, those of branches, loops and calls included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in subprograms(eqn):
            yield from equations(inner)


def subprograms(eqn: JaxprEqn) -> Iterator[Any]:
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if hasattr(item, "eqns"):
                yield item


def is_call_to(eqn: JaxprEqn, name: str) -> bool:
    return eqn.primitive.name == "jit" and eqn.params["name"] == name


def is_plain(eqn: JaxprEqn) -> bool:
    """Whether it compiles to bare loops, with no call to a library."""
    return eqn.primitive.name in _PLAIN or _high_level_kind(eqn).__name__ == "SearchSorted"


def _high_level_kind(eqn: JaxprEqn) -> type:
    """From JAX 0.12, one primitive stands for several functions of jax.numpy."""
    return type(eqn.params.get("_prim"))


def has_linear_algebra(program: Any) -> bool:
    return any(eqn.primitive.name in _LINEAR_ALGEBRA for eqn in equations(program))


def obstacle_in(program: Any) -> str | None:
    """The first operation for which batching does not mean evaluating each lane by itself.

    That is one with an effect, or with someone else's batching rule. It is named with the
    outermost jitted function that holds it, which is more likely what the user wrote.
    """

    def is_known(eqn: JaxprEqn) -> bool:
        if eqn.primitive.name == "custom_vmap_call":
            return any(is_call_to(inner, LANES) for inner in eqn.params["call"].eqns)
        if eqn.primitive.name == "call_hi_primitive":
            return _high_level_kind(eqn).__module__.startswith("jax._src.numpy")
        return eqn.primitive.name in _LANE_BY_LANE and not (
            eqn.effects and next(subprograms(eqn), None) is None
        )

    for eqn in program.eqns:
        if not is_known(eqn):
            return f"`{eqn.primitive.name}`"
        if found := next(filter(None, map(obstacle_in, subprograms(eqn))), None):
            called = eqn.params["name"] if eqn.primitive.name == "jit" else None
            return f"{found.partition(' in ')[0]} in `{called}`" if called else found
    return None


def either(first: Flags, second: Flags) -> list[bool]:
    return [a or b for a, b in zip(first, second, strict=True)]


def output_flags(program: ClosedJaxpr, flags: Flags) -> list[bool]:
    jaxpr = program.jaxpr
    batched = {var for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in batched for atom in atoms]

    for eqn in jaxpr.eqns:
        outputs = equation_flags(eqn, read(eqn.invars))
        batched.update(var for var, flag in zip(eqn.outvars, outputs, strict=True) if flag)
    return read(jaxpr.outvars)


def equation_flags(eqn: JaxprEqn, flags: Flags) -> list[bool]:
    name, params = eqn.primitive.name, eqn.params
    if not any(flags) or is_call_to(eqn, ANY_LANE):
        return [False] * len(eqn.outvars)
    if name in CALLS:
        return output_flags(params[CALLS[name]], flags)
    if name == "cond" and not flags[0]:
        return functools.reduce(either, (output_flags(b, flags[1:]) for b in params["branches"]))
    if name == "while":
        test_flags, body_flags, carry = while_parts(eqn, flags)
        while carry != (
            grown := either(carry, output_flags(params["body_jaxpr"], body_flags + carry))
        ):
            carry = grown
        if not output_flags(params["cond_jaxpr"], test_flags + carry)[0]:
            return carry
    return [True] * len(eqn.outvars)


def while_parts(eqn: JaxprEqn, operands: Sequence[Any]) -> tuple[list[Any], ...]:
    """The constants of the test, those of the body, and the carry."""
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])

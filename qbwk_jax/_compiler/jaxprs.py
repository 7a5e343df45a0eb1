"""Reading a traced program: what it calls, and which of its values differ between lanes."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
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


def is_lane_by_lane(program: Any) -> bool:
    """Whether batching means evaluating for each lane: no effect, and no rule of someone else's."""

    def is_known(eqn: JaxprEqn) -> bool:
        if eqn.primitive.name == "custom_vmap_call":
            return any(is_call_to(inner, LANES) for inner in eqn.params["call"].eqns)
        if eqn.primitive.name == "call_hi_primitive":
            return _high_level_kind(eqn).__module__.startswith("jax._src.numpy")
        return eqn.primitive.name in _LANE_BY_LANE

    return not program.effects and all(map(is_known, equations(program)))


def has_shape(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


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

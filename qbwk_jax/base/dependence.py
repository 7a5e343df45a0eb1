"""Which values of a jaxpr differ between lanes, given which of its inputs do."""

import functools
from collections.abc import Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array

from qbwk_jax.base.programs import ANY_LANE, is_call_to

Values = Sequence[Array]
Flags = Sequence[bool]  # Which of the values carry the lane axis.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}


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

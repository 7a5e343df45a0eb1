"""Take out of a program's loops and branches what never changes from one step to the next.

XLA does that too, but then spends as long on compiling each such value as on a kernel of the loop.
Once apart, they can be compiled with little effort.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from qbwk_jax._compiler.jaxprs import (
    ANY_LANE,
    RESHAPING,
    Flags,
    Values,
    equations,
    is_call_to,
    is_plain,
    subprograms,
    while_parts,
)

_MOST_ENTRIES = 2**12  # A larger value may belong to a branch that is never taken.


class Hoisted(NamedTuple):
    """`rest(*prelude(*inputs), *inputs)` gives what the program gave."""

    prelude: Callable[..., Values]  # Reads only the inputs that were fixed.
    rest: ClosedJaxpr
    complete: bool  # Nothing that never changes had to stay.


def hoisted(program: ClosedJaxpr, fixed: Flags) -> Hoisted:
    inputs = [Var(var.aval) for var in program.jaxpr.invars]
    hoist = _Hoist()
    names = [name if flag else None for name, flag in zip(inputs, fixed, strict=True)]
    rest, needed = hoist.scope(program, names)
    prelude = jax.make_jaxpr(lambda: ())().jaxpr.replace(
        constvars=list(hoist.constants),
        invars=inputs,
        outvars=needed,
        eqns=_live(hoist.eqns, needed),
    )
    compute = functools.partial(jax.core.eval_jaxpr, prelude, list(hoist.constants.values()))
    return Hoisted(compute, rest, hoist.complete)


class _Hoist:
    """Collects the prelude, in which every value has a fresh name."""

    def __init__(self) -> None:
        self.eqns: list[JaxprEqn] = []
        self.constants: dict[Var, Array] = {}
        self.from_inputs: dict[Var, bool] = {}  # The rest are constants, which XLA can fold.
        self.complete = True

    def scope(self, program: ClosedJaxpr, names: Sequence[Any]) -> tuple[ClosedJaxpr, list[Var]]:
        """`program` with further first inputs, and their names in the prelude."""
        jaxpr = program.jaxpr
        known = {v: name for v, name in zip(jaxpr.invars, names, strict=True) if name is not None}
        for var, value in zip(jaxpr.constvars, program.consts, strict=True):
            known[var] = Var(var.aval)
            self.constants[known[var]], self.from_inputs[known[var]] = value, False
        kept: list[Any] = []
        passed: dict[Any, Any] = {}
        for eqn in jaxpr.eqns:
            operands: list = [x if isinstance(x, Literal) else known.get(x) for x in eqn.invars]
            unchanging = all(x is not None for x in operands)
            moves = unchanging and _can_move(eqn)
            self.complete &= moves or not unchanging
            if moves:
                outputs = [Var(var.aval) for var in eqn.outvars]
                self.eqns.append(eqn.replace(invars=operands, outvars=outputs))
                known.update(zip(eqn.outvars, outputs, strict=True))
                varies = any(self.from_inputs.get(x, True) for x in operands if isinstance(x, Var))
                self.from_inputs.update(dict.fromkeys(outputs, varies))
                if varies and eqn.primitive.name not in RESHAPING:
                    passed.update(zip(eqn.outvars, outputs, strict=True))
                    continue
            elif eqn.primitive.name in ("while", "cond"):
                rewritten, extra = self.control(
                    eqn, [x if isinstance(x, Var) else None for x in operands]
                )
                passed.update(extra)
                kept.append(rewritten)
                continue
            kept.append(eqn)
        kept = _live(kept, jaxpr.outvars)
        read = {x for x in (*jaxpr.outvars, *(x for e in kept for x in e.invars)) if type(x) is Var}
        passed = {var: name for var, name in passed.items() if var in read}
        return _with_inputs(program, list(passed), kept), list(passed.values())

    def control(self, eqn: JaxprEqn, names: list[Any]) -> tuple[JaxprEqn, dict[Var, Var]]:
        params = dict(eqn.params)
        if eqn.primitive.name == "while":
            _, constants, carry = while_parts(eqn, names)
            body, needed = self.scope(params["body_jaxpr"], constants + [None] * len(carry))
            params.update(body_jaxpr=body, body_nconsts=params["body_nconsts"] + len(needed))
            at = params["cond_nconsts"]
        else:
            branches, needs = zip(
                *(self.scope(b, names[1:]) for b in params["branches"]), strict=True
            )
            needed, at = [name for need in needs for name in need], 1
            params["branches"] = tuple(
                _taking(branch, need, needed) for branch, need in zip(branches, needs, strict=True)
            )
        extra = {Var(name.aval): name for name in needed}
        operands = [*eqn.invars[:at], *extra, *eqn.invars[at:]]
        return eqn.replace(invars=operands, params=params), extra


def _can_move(eqn: JaxprEqn) -> bool:
    """A `while` might never end outside the branch that guards it."""
    inner = [eqn, *(part for program in subprograms(eqn) for part in equations(program))]
    return (
        not is_call_to(eqn, ANY_LANE)
        and all(is_plain(part) and part.primitive.name != "while" for part in inner)
        and all(getattr(var.aval, "size", 0) <= _MOST_ENTRIES for var in eqn.outvars)
    )


def _live(eqns: Sequence[JaxprEqn], outputs: Sequence[Any]) -> list[JaxprEqn]:
    wanted, kept = {x for x in outputs if isinstance(x, Var)}, []
    for eqn in reversed(eqns):
        if not wanted.isdisjoint(eqn.outvars):
            wanted.update(x for x in eqn.invars if isinstance(x, Var))
            kept.append(eqn)
    return kept[::-1]


def _with_inputs(
    program: ClosedJaxpr, first: list[Var], eqns: list[JaxprEqn], dropped: int = 0
) -> ClosedJaxpr:
    jaxpr = program.jaxpr
    inputs, info = [*first, *jaxpr.invars[dropped:]], jaxpr.debug_info._replace(arg_names=None)
    return ClosedJaxpr(jaxpr.replace(invars=inputs, eqns=eqns, debug_info=info), program.consts)


def _taking(branch: ClosedJaxpr, own: list[Var], needed: list[Var]) -> ClosedJaxpr:
    """All branches have the same inputs."""
    variables = dict(zip(own, branch.jaxpr.invars, strict=False))
    first = [variables.get(name) or Var(name.aval) for name in needed]
    return _with_inputs(branch, first, branch.jaxpr.eqns, len(own))

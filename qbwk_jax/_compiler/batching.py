"""A batching transform that keeps the batch in the last axis, and skips rare branches.

All numerical code is written for one seed. Plain `vmap` would put the seeds in front, where a CPU
cannot vectorise over them, and would run both sides of every `cond` in every round. `lanes`
replaces the `vmap` rule of a function by an interpreter of its jaxpr that does neither.

Under it, a `cond` on a per-seed value means "rare": its true branch runs only for the seeds that
take it. Use `jnp.where` for a choice that is common.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Bool

from qbwk_jax._compiler.interpreter import evaluate
from qbwk_jax._compiler.jaxprs import ANY_LANE, LANES, Flags, Values, is_lane_by_lane

Result = TypeVar("Result")
CPU_WIDTH = 256
# What the interpreter raises at an operation that cannot take its batch last.
UNBATCHABLE = (TypeError, ValueError, IndexError, NotImplementedError)


def _named(name: str, function: Callable[..., Result]) -> Callable[..., Result]:
    def call(*arguments: Any) -> Result:
        return function(*arguments)

    call.__name__ = call.__qualname__ = name
    return jax.jit(call)


_any_lane = _named(ANY_LANE, lambda flag: flag)


def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag` or, under `lanes`, whether it holds for any seed.

    For loops and branches that are harmless to the seeds that do not need them.
    """
    return _any_lane(flag)


class Traced(NamedTuple):
    """A call as a closed program. The traced values that it closed over are among its inputs."""

    program: ClosedJaxpr
    inputs: list[Array]
    structure: Any  # Of the result.

    @staticmethod
    def of(function: Callable[..., Any], *arguments: Any) -> "Traced":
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
        return Traced(program, leaves, jax.tree.structure(shapes))


def run_program(program: ClosedJaxpr, *inputs: Array) -> Values:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *inputs)


def lanes(function: Callable[..., Result], tile: int = CPU_WIDTH) -> Callable[..., Result]:
    """`function`, with its `vmap` rule replaced.

    A CPU takes a large batch `tile` lanes at a time, to stay in cache and to wait less for the
    slowest lane. A program that the interpreter cannot take is left to plain `vmap`.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Result:
        program, leaves, structure = Traced.of(function, *arguments)
        plain = functools.partial(run_program, program)
        if not is_lane_by_lane(program):
            return jax.tree.unflatten(structure, plain(*leaves))
        call = jax.custom_batching.custom_vmap(_named(LANES, plain))

        @call.def_vmap
        def batched_call(width: int, flags: Flags, *inputs: Array) -> tuple[Values, Flags]:
            on_cpu = functools.partial(_run_tiles, program, flags, width, min(tile, width), False)
            wide = functools.partial(_run_tiles, program, flags, width, width, True)
            try:
                if width <= tile:
                    outputs = on_cpu(inputs)
                else:  # By the target of the lowering, which need not be this host.
                    outputs = lax.platform_dependent(inputs, cpu=on_cpu, default=wide)
            except UNBATCHABLE:  # A real fault is raised again here.
                outputs = jax.vmap(plain, tuple(0 if flag else None for flag in flags))(*inputs)
            return outputs, [True] * len(outputs)

        return jax.tree.unflatten(structure, call(*leaves))

    return wrapped


def sequential(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, whose `vmap` is a loop."""

    def wrapped(*arguments: Any) -> Result:
        program, leaves, structure = Traced.of(function, *arguments)
        call: Callable[..., Values] = functools.partial(run_program, program)
        if is_lane_by_lane(program):
            call = jax.custom_batching.sequential_vmap(lambda *x: run_program(program, *x))
        return jax.tree.unflatten(structure, call(*leaves))

    return wrapped


def _run_tiles(
    program: ClosedJaxpr, flags: Flags, width: int, tile: int, gathers: bool, inputs: Values
) -> Values:
    """Evaluate `program` on inputs whose batch is in front, as `vmap` has it."""
    count = -(-width // max(tile, 1))

    def run(batched: Values) -> Values:
        remaining = iter(batched)
        moved = [
            jnp.moveaxis(next(remaining), 0, -1) if f else x
            for x, f in zip(inputs, flags, strict=True)
        ]
        if tile == 1 < width:  # Plain code is faster than a batch of one.
            lone = [x[..., 0] if flag else x for x, flag in zip(moved, flags, strict=True)]
            return [x[None] for x in run_program(program, *lone)]
        outputs = evaluate(program, moved, flags, [True] * len(program.out_avals), tile, gathers)
        return [jnp.moveaxis(x, -1, 0) for x in outputs]

    batched = [x for x, flag in zip(inputs, flags, strict=True) if flag]
    if count <= 1:
        return run(batched)
    padded = jnp.minimum(jnp.arange(count * tile), width - 1).reshape(count, tile)
    tiles = lax.map(run, [x[padded] for x in batched])
    return [x.reshape(count * tile, *x.shape[2:])[:width] for x in tiles]

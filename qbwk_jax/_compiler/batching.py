"""A batching transform that keeps the batch in the last axis, and skips rare branches.

All numerical code is written for one seed. Plain `vmap` would put the seeds in front, where a CPU
cannot vectorise over them, and would run both sides of every `cond` in every round. `lanes`
replaces the `vmap` rule of a function by an interpreter of its jaxpr that does neither.

Under it, a `cond` on a per-seed value means "rare": its true branch runs only for the seeds that
take it. Use `jnp.where` for a choice that is common.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from qbwk_jax._compiler.interpreter import UNBATCHABLE, evaluate
from qbwk_jax._compiler.jaxprs import (
    ANY_LANE,
    LANES,
    Flags,
    Recording,
    Values,
    obstacle_in,
    run_program,
)
from qbwk_jax._compiler.switch import target, targeting

Result = TypeVar("Result")


def named(name: str, function: Callable[..., Result]) -> Callable[..., Result]:
    def call(*arguments: Any) -> Result:
        return function(*arguments)

    call.__name__ = call.__qualname__ = name
    return jax.jit(call)


any_lane = named(ANY_LANE, lambda flag: flag)


def call_in_lanes(function: Callable[..., Result], arguments: Sequence[Any], tile: int) -> Result:
    """A CPU takes a large batch in tiles, to stay in cache and to wait less for the slowest lane.

    A program that the interpreter cannot take is left to plain `vmap`.
    """
    program, leaves, structure = Recording.of(function, *arguments)
    plain, built_for = functools.partial(run_program, program), target()
    if obstacle_in(program):
        return jax.tree.unflatten(structure, plain(*leaves))
    call = jax.custom_batching.custom_vmap(named(LANES, plain))

    @call.def_vmap
    def batched_call(width: int, flags: Flags, *inputs: Array) -> tuple[Values, Flags]:
        on_cpu = functools.partial(_run_tiles, program, flags, width, min(tile, width), False)
        wide = functools.partial(_run_tiles, program, flags, width, width, True)
        try:
            with targeting(built_for):  # An outer `vmap` may come long after the call.
                if built_for != "cpu":
                    outputs = wide(inputs)
                elif width <= tile:
                    outputs = on_cpu(inputs)
                else:  # A caller may still lower it for another platform.
                    outputs = lax.platform_dependent(inputs, cpu=on_cpu, default=wide)
        except UNBATCHABLE:  # A real fault is raised again here.
            outputs = jax.vmap(plain, tuple(0 if flag else None for flag in flags))(*inputs)
        return outputs, [True] * len(outputs)

    return jax.tree.unflatten(structure, call(*leaves))


def call_sequentially(function: Callable[..., Result], arguments: Sequence[Any]) -> Result:
    """Its `vmap` is a loop."""
    program, leaves, structure = Recording.of(function, *arguments)
    call: Callable[..., Values] = functools.partial(run_program, program)
    if not obstacle_in(program):
        call = jax.custom_batching.sequential_vmap(lambda *x: run_program(program, *x))
    return jax.tree.unflatten(structure, call(*leaves))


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

"""The one door to JAX's internals and XLA's options. docs/architecture.md explains what is behind.

Under the target `plain` each of these is ordinary JAX. The modules that use internals are imported
only where they are needed, so that `plain` still works when a new JAX breaks one of them.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax
from jaxtyping import Array, Bool, Shaped

from qbwk_jax._compiler.batched_loop import CPU_WIDTH, BatchedLoop
from qbwk_jax._compiler.cipher import threefry, threefry_stacked
from qbwk_jax._compiler.switch import target, targeting
from qbwk_jax.base.settings import is_eager, x64_enabled, x64_scope

__all__ = [
    "CPU_WIDTH",
    "BatchedLoop",
    "any_lane",
    "compiler_of",
    "in_64_bits",
    "lanes",
    "materialise",
    "short_while",
    "target",
    "targeting",
    "threefry",
    "threefry_stacked",
    "while_on_own_clocks",
]
Result = TypeVar("Result")


def lanes(function: Callable[..., Result], tile: int | None = CPU_WIDTH) -> Callable[..., Result]:
    """`function`, with a `vmap` rule that puts the batch last and skips rare branches.

    A CPU takes `tile` lanes at a time. With None, every back end takes one after another.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Result:
        if target() == "plain":
            return function(*arguments)
        from qbwk_jax._compiler import batching

        if tile is None:
            return batching.call_sequentially(function, arguments)
        return batching.call_in_lanes(function, arguments, tile)

    return wrapped


def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag` or, under `lanes`, whether it holds for any seed.

    For loops and branches that are harmless to the seeds that do not need them.
    """
    if target() == "plain":
        return flag
    from qbwk_jax._compiler import batching

    return batching.any_lane(flag)


def while_on_own_clocks(
    going: Callable[[Result], Bool[Array, ""]], body: Callable[[Result], Result], start: Result
) -> Result:
    """A `while_loop` whose body is harmless to a seed that is done.

    On a CPU all seeds take each step together. On an accelerator each goes at its own pace, so
    that neither a `short_while` nor a branch in the body needs a test.
    """
    if target() not in ("gpu", "tpu"):
        return lax.while_loop(lambda carry: any_lane(going(carry)), body, start)
    from qbwk_jax._compiler import own_clocks

    return own_clocks.while_loop(going, body, start)


def short_while(
    going: Callable[[Result], Bool[Array, ""]],
    body: Callable[[Result], Result],
    start: Result,
    usual: int,
    late: bool = False,
) -> Result:
    """A `while_loop` that seldom takes over `usual` steps. A `late` one long takes none at all."""
    if target() not in ("gpu", "tpu"):
        return lax.while_loop(going, body, start)
    from qbwk_jax._compiler import own_clocks

    return own_clocks.marked_loop(going, body, start, usual, late)


def materialise(value: Shaped[Array, " *shape"]) -> Shaped[Array, " *shape"]:
    """`value`. A CPU writes it to memory once, where it would compute it anew for each reader."""
    if target() != "cpu":
        return value
    from qbwk_jax._compiler import hints

    return hints.materialise(value)


def in_64_bits(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, traced, batched and lowered with 64-bit types enabled."""

    def wrapped(*arguments: Any) -> Result:
        if x64_enabled() or is_eager():
            with x64_scope(True):
                return function(*arguments)
        from qbwk_jax._compiler import wide_call

        return wide_call.call(function, arguments)

    return wrapped


def compiler_of(
    traced: Any, lowered: Any, platform: str, hot: bool, hoisted: bool = False
) -> tuple[Callable[[], Any], dict[str, Any]]:
    """The call that compiles a function, which needs no GIL, and the options that it will use.

    A `hot` program runs for long. A `hoisted` one has nothing in its loops that never changes.
    """
    if (platform, target()) != ("cpu", "cpu"):
        return lowered.compile, {}
    from qbwk_jax._compiler import xla_options

    options = xla_options.options_for(traced.jaxpr, hot, hoisted)
    return functools.partial(xla_options.compile_with, options, lowered), options

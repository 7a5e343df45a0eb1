"""Keep every core busy. `vmap` does not, but XLA releases the GIL, so threads do."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.experimental

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """One for each core that the devices leave idle; two on an accelerator, to hide transfers."""
    if jax.default_backend() != "cpu":
        return 2
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return max(cores // jax.local_device_count(), 1)


def x64_scope(enabled: bool) -> AbstractContextManager[None]:
    """The precision of the caller, which neither a new thread nor a worker inherits."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.
    return home.enable_x64(enabled)


def threaded(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """`map`, in order, with only a few items in flight, so that an interrupt loses little."""
    threads, x64 = threads or thread_count(), bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]

    def call(item: Item) -> Result:
        with x64_scope(x64):
            return function(item)

    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) >= 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

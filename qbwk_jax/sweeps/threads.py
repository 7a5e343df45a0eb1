"""Keep every core busy. `vmap` does not, but XLA releases the GIL, so threads do."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from qbwk_jax.base.precision import x64_enabled, x64_scope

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


def threaded(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None
) -> Iterator[Result]:
    """`map`, in order, with only a few items in flight, so that an interrupt loses little."""
    threads, x64 = threads or thread_count(), x64_enabled()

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

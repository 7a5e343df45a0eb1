"""Keep every core busy. `vmap` does not, but XLA releases the GIL, so threads do."""

import collections
import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from qbwk_jax.numerics.precision import x64_enabled, x64_scope

Item = TypeVar("Item")
Result = TypeVar("Result")
_WAIT_SECONDS = 0.25
_own = threading.local()
Progress = Callable[[int, int], None]


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """One for each core that the devices leave idle; two on an accelerator, to hide transfers."""
    if jax.default_backend() != "cpu":
        return 2
    return max(core_count() // jax.local_device_count(), 1)


class Abandoned(Exception):
    """Ends a thread's work once nobody waits for it."""


def stop_if_abandoned() -> None:
    if (abandoned := getattr(_own, "abandoned", None)) is not None and abandoned.is_set():
        raise Abandoned


def threaded(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int | None = None,
    waiting: Callable[[], None] = lambda: None,
) -> Generator[Result, None, None]:
    """`map`, in order, with only a few items in flight, so that an interrupt loses little.

    `waiting` is called several times a second, in the caller's thread.
    """
    threads, x64, abandoned = threads or thread_count(), x64_enabled(), threading.Event()

    def call(item: Item) -> Result:
        _own.abandoned = abandoned
        with x64_scope(x64):
            return function(item)

    def next_result() -> Result:
        while not wait([pending[0]], _WAIT_SECONDS).done:
            waiting()
        return pending.popleft().result()

    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) >= 2 * threads:
                yield next_result()
        while pending:
            yield next_result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


class Meter:
    def __init__(self, progress: Progress | None, done: int, total: int) -> None:
        self.progress, self.shown, self.total = progress, done, total
        self.done, self.lock = float(done), threading.Lock()

    def add(self, work: float) -> None:
        with self.lock:
            self.done += work

    def show(self, finished: int = 0) -> None:
        """Only work that is `finished`, and so in the caller's hands, can reach the total."""
        done = max(min(int(self.done), self.total - 1), finished)
        if self.progress is not None and done > self.shown:
            self.shown = done
            self.progress(done, self.total)

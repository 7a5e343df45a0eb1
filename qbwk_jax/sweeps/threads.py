"""Keep every core busy. `vmap` does not, but XLA releases the GIL, so threads do."""

import collections
import contextlib
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

from qbwk_jax._compiler import target, targeting
from qbwk_jax.base import settings
from qbwk_jax.sweeps.machine import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")
_WAIT_SECONDS = 0.25
_own = threading.local()
Progress = Callable[[int, int], None]


class Settings(NamedTuple):
    """All that a thread or a worker needs in order to compute what its caller would."""

    of_jax: dict[str, Any]
    target: str

    @staticmethod
    def current() -> "Settings":
        return Settings(settings.current(), target())

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with settings.restored(self.of_jax), targeting(self.target):
            yield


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
    if settings.is_eager():  # A debugger needs the caller's thread.
        yield from map(function, items)
        return
    threads, abandoned = threads or thread_count(), threading.Event()
    callers, device = Settings.current(), settings.chosen_devices()[0]

    def call(item: Item) -> Result:
        _own.abandoned = abandoned
        with callers.entered(), settings.on_device(device):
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

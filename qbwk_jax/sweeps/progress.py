"""Progress and messages on standard error. Progress says when the wait is for the compiler."""

import collections
import contextlib
import functools
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich import progress as bars
from rich.console import Console

Stages = Callable[[str, int, int], None]  # Told a stage, its work done and its total.
COMPILING = "compiling"
_PLAIN_INTERVAL = 3.0  # Seconds between two lines of progress in a log file.
_LOOK_SECONDS, _LOOKS = 0.1, 4  # A compilation that is over sooner is not worth a word.


def say(message: str) -> None:
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress() -> Iterator[Stages]:
    """Shows each stage's time left."""
    with contextlib.ExitStack() as stack:
        display = _Bars(stack) if sys.stderr.isatty() else _Lines()
        ended = threading.Event()
        watch = functools.partial(_watch, display, _open_events(), ended)
        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(ended.set)
        # Callers count their programs as a stage even where the cache folder had them all.
        yield lambda stage, *work: None if stage.startswith(COMPILING) else display(stage, *work)


@contextlib.contextmanager
def reporting(given: Any, stage: str | None = None) -> Iterator[Any]:
    """A caller's own `progress` or, for True, one that shows itself."""
    if given is not True:
        yield given or None
        return
    with progress() as report:
        yield report if stage is None else functools.partial(report, stage)


@functools.cache
def _open_events() -> collections.Counter[int]:
    """By thread: the traces and compilations that JAX has begun and not ended."""
    import jax  # The command line shows its help without it.

    counts = collections.Counter[int]()

    def note(change: int, event: str, *_: Any, **__: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            counts[threading.get_ident()] = max(counts[threading.get_ident()] + change, 0)

    jax.monitoring.register_scalar_listener(functools.partial(note, 1))
    jax.monitoring.register_event_duration_secs_listener(functools.partial(note, -1))
    return counts


def _watch(display: "_Bars | _Lines", events: dict[int, int], ended: threading.Event) -> None:
    events.clear()  # A trace that failed has never ended.
    busy, is_shown = 0, False
    while not ended.wait(_LOOK_SECONDS):
        busy = min(max(busy + (1 if any(list(events.values())) else -1), 0), _LOOKS)
        if busy == (0 if is_shown else _LOOKS):
            display.compiling(is_shown := not is_shown)


class _Bars:
    def __init__(self, stack: contextlib.ExitStack) -> None:
        name = bars.TextColumn("{task.description}", markup=False)
        columns = name, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeRemainingColumn()
        self.bars = bars.Progress(
            *columns, console=Console(stderr=True), transient=True, speed_estimate_period=600
        )
        stack.enter_context(self.bars)
        self.tasks = {COMPILING: self.bars.add_task(COMPILING, total=None, visible=False)}

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage not in self.tasks:
            self.tasks[stage] = self.bars.add_task(stage, total=total, completed=done)
        self.bars.update(self.tasks[stage], completed=done)

    def compiling(self, is_busy: bool) -> None:
        self.bars.update(self.tasks[COMPILING], visible=is_busy)


class _Lines:
    def __init__(self) -> None:
        self.starts: dict[str, tuple[float, int]] = {}
        self.shown = self.compiling_since = -math.inf

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        began, done_then = self.starts.setdefault(stage, (now, done))
        if now - self.shown < _PLAIN_INTERVAL and done < total:
            return
        self.shown, line = now, f"{stage}: {done / total:.0%}"
        if done_then < done < total:
            line += f", about {(now - began) * (total - done) / (done - done_then):,.0f} s left"
        say(line)

    def compiling(self, is_busy: bool) -> None:
        now = time.monotonic()
        if is_busy:
            self.compiling_since = now
            return say(f"{COMPILING}, which takes some seconds the first time")
        waited = now - self.compiling_since  # It tells nothing of the time that is left.
        for stage, (began, done) in list(self.starts.items()):
            self.starts[stage] = min(began + waited, now), done

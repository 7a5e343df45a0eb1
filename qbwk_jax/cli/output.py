"""Results on standard output, and progress and warnings on standard error."""

import contextlib
import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from rich.console import Console, RenderableType
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeRemainingColumn,
)

_PLAIN_INTERVAL = 3.0  # Seconds between two lines of progress in a log file.


def show(record: dict[str, Any], tables: Iterable[RenderableType], as_json: bool) -> None:
    if as_json:
        print(json.dumps(_finite(record), indent=2, allow_nan=False))
        return
    # A pipe has no width, and folding its lines at 80 would only break names.
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
    for item in tables:
        console.print(item)


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity; both become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def say(message: str) -> None:
    print(
        "".join(c if c.isprintable() else repr(c)[1:-1] for c in message),
        file=sys.stderr,
        flush=True,
    )


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """A function of (stage, done, total) that shows each stage's time left."""
    if not sys.stderr.isatty():
        yield _PlainProgress()
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    with Progress(
        *columns, console=Console(stderr=True), transient=True, speed_estimate_period=600
    ) as bars:
        tasks: dict[str, TaskID] = {}

        def advance(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=total, completed=done)
            bars.update(tasks[stage], completed=done)

        yield advance


class _PlainProgress:
    def __init__(self) -> None:
        self.starts: dict[str, tuple[float, int]] = {}
        self.shown = -math.inf

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        began, done_then = self.starts.setdefault(stage, (now, done))
        if now - self.shown < _PLAIN_INTERVAL and done < total:
            return
        self.shown = now
        left = (
            f", about {(now - began) * (total - done) / (done - done_then):,.0f} s left"
            if done_then < done < total
            else ""
        )
        say(f"{stage}: {done / total:.0%}{left}")

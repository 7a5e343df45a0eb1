"""The work that several threads have done, reported from the one that waits for them."""

import threading
from collections.abc import Callable

Progress = Callable[[int, int], None]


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

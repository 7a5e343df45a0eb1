"""Ranges of seeds, run on this machine's threads or on Dask workers, which need no shared disk."""

import concurrent.futures
import contextlib
import functools
import itertools
import pickle
import time
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

from qbwk_jax.base.settings import chosen_platform
from qbwk_jax.files.grids import Cell
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.run import Run
from qbwk_jax.sweeps.chunks import Chunks, chunks_of, concatenated
from qbwk_jax.sweeps.cluster import Cluster, require_same_package
from qbwk_jax.sweeps.in_memory import root_key
from qbwk_jax.sweeps.threads import Meter, Settings, threaded
from qbwk_jax.sweeps.versions import Versions, versions

_POLL_SECONDS, _FETCH_SECONDS = 0.1, 10


class Task(NamedTuple):
    cell: Cell
    start: int
    stop: int


class Chunking(NamedTuple):
    seed: int
    span: int
    chunk_size: int | None

    def of(self, job: Job) -> Chunks:
        return chunks_of(job, root_key(self.seed), self.span, self.chunk_size)


Results = Generator[tuple[Task, Run, Versions], None, None]


def on_threads(
    tasks: Sequence[Task], jobs: dict[Cell, Job], chunking: Chunking, meter: Meter
) -> Results:
    """One stream of chunks across all tasks, so that no core waits at the end of one."""

    @functools.lru_cache(1)
    def runner(cell: Cell) -> Chunks:
        chunks = chunking.of(jobs[cell])
        chunks.trace()  # Here, so that it compiles while the threads run the cell before it.
        return chunks

    def pieces() -> Iterator[tuple[Task, Chunks, int]]:
        for task in tasks:
            chunks = runner(task.cell)
            for start in range(task.start, task.stop, chunks.size):
                yield task, chunks, start

    def run(piece: tuple[Task, Chunks, int]) -> tuple[Task, int, Run]:
        task, chunks, start = piece
        stop, rounds = min(start + chunks.size, task.stop), chunks.job.length
        return task, stop, chunks.run(start, stop, lambda seeds: meter.add(seeds * rounds))

    parts = []
    with contextlib.closing(threaded(run, pieces(), waiting=meter.show)) as finished:
        for task, stop, runs in finished:
            parts.append(runs)
            if stop == task.stop:
                yield task, concatenated(parts), versions()
                parts = []


def on_workers(
    cluster: Cluster, tasks: Sequence[Task], jobs: dict[Cell, Job], chunking: Chunking
) -> Results:
    """Results as they finish. Dask reruns the tasks of a worker that dies."""
    from distributed import KilledWorker

    from qbwk_jax.sweeps import shipping  # Only Dask brings cloudpickle.

    waiting, client = iter(tasks), cluster.client
    # A worker builds the program of its own device, unless the caller has chosen another.
    callers = Settings.current()
    callers = callers._replace(target="") if callers.target == chosen_platform() else callers
    flying: dict[Any, Task] = {}

    @functools.lru_cache(1)
    def packed(cell: Cell) -> Any:
        # A task and not a scatter, so that the scheduler can replace a lost copy.
        return client.submit(bytes, shipping.packed(jobs[cell]), pure=False)

    def collected(future: Any) -> tuple[Run, str, Versions] | None:
        try:
            return future.result(_FETCH_SECONDS)
        except TimeoutError:  # Its worker went away with it, and it is being run again.
            return None
        except KilledWorker:
            raise OSError(
                "One range of seeds has killed several workers, most likely by their memory limit. "
                "Lower the chunk size, or give the workers more"
            ) from None
        except concurrent.futures.CancelledError as error:
            raise OSError(f"The Dask scheduler has dropped the work ({error})") from None

    left = len(tasks)
    while left:
        for task in itertools.islice(waiting, max(2 * cluster.threads() - len(flying), 0)):
            future = client.submit(_run, packed(task.cell), task, chunking, callers, pure=False)
            flying[future] = task
        done = next((future for future in flying if future.done()), None)
        if done is None or (result := collected(done)) is None:
            time.sleep(_POLL_SECONDS)
            continue
        runs, address, theirs = result
        require_same_package(theirs, address)  # It may have joined between two checks.
        left -= 1
        yield flying.pop(done), runs, theirs


def _run(
    packed: bytes, task: Task, chunking: Chunking, callers: Settings
) -> tuple[Run, str, Versions]:
    from distributed import get_worker

    with callers.entered():
        runs = chunking.of(pickle.loads(packed)).run(task.start, task.stop)
        return runs, get_worker().address, versions()

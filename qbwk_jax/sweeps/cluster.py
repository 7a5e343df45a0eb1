"""Ranges of seeds on Dask workers. Results return over the network, so no disk is shared."""

import contextlib
import itertools
import logging
import os
import pickle
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax

from qbwk_jax.base.errors import InputError
from qbwk_jax.base.precision import x64_enabled, x64_scope
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.run import Run
from qbwk_jax.sweeps.cache import enable_cache
from qbwk_jax.sweeps.chunks import Chunks, concatenated
from qbwk_jax.sweeps.in_memory import root_key
from qbwk_jax.sweeps.layout import Cell

_CONNECT_SECONDS = 10


class Task(NamedTuple):
    cell: Cell
    start: int
    stop: int


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the user's scheduler, or of a new cluster on the loopback interface."""
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError(
            "Workers need Dask. Install the package with its extra: pip install '.[cluster]'"
        ) from None
    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            # Dask makes workers hand freed memory back at once, and XLA then faults it in again.
            trimming = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"
            stack.enter_context(dask.config.set({trimming: None}))
            address = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                    memory_limit=None,
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        stack.enter_context(client)
        if scheduler is None:
            _share_cores(client)
        yield client


def _share_cores(client: Any) -> None:
    """Give each local worker its own cores, or every XLA would spread its threads over all."""
    if not hasattr(os, "sched_setaffinity"):
        return
    cores, addresses = sorted(os.sched_getaffinity(0)), list(client.nthreads())
    for index, address in enumerate(addresses if len(addresses) <= len(cores) else ()):
        client.run(_pin, cores[index :: len(addresses)], workers=[address])


def _pin(cores: list[int]) -> None:
    os.sched_setaffinity(0, cores)  # Threads that start later inherit it.


def on_workers(
    client: Any,
    tasks: Sequence[Task],
    jobs: dict[Cell, Job],
    seed: int,
    span: int,
    chunk_size: int | None,
) -> Iterator[tuple[Task, Run]]:
    """Results as they finish. Dask reruns the tasks of a worker that dies."""
    import cloudpickle
    from distributed import as_completed

    waiting, running = iter(tasks), as_completed(loop=client.loop)
    flying: dict[str, Task] = {}
    packed: dict[Cell, Any] = {}
    x64 = x64_enabled()

    def top_up() -> None:
        room = 2 * max(sum(client.nthreads().values()), 1) - len(flying)
        for task in itertools.islice(waiting, max(room, 0)):
            if task.cell not in packed:
                # A task and not a scatter, so that the scheduler can replace a lost copy.
                packed.clear()
                packed[task.cell] = client.submit(
                    bytes, cloudpickle.dumps(jax.device_get(jobs[task.cell])), pure=False
                )
            future = client.submit(
                _run_range, packed[task.cell], seed, task, span, chunk_size, x64, pure=False
            )
            flying[future.key] = task
            running.add(future)

    top_up()
    for future in running:
        result, task = future.result(), flying.pop(future.key)
        top_up()
        yield task, result


def _run_range(
    packed: bytes, seed: int, task: Task, span: int, chunk_size: int | None, x64: bool
) -> Run:
    enable_cache()
    with x64_scope(x64):
        chunks = Chunks(pickle.loads(packed), root_key(seed), span, chunk_size)
        starts = range(task.start, task.stop, chunks.size)
        return concatenated(
            [chunks.run(start, min(start + chunks.size, task.stop)) for start in starts]
        )

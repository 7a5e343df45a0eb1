"""Dask workers, local or on a cluster, watched for their loss and checked for their versions."""

import contextlib
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.sweeps.versions import OURS, Versions, differences, versions

_RESTARTS = 4  # For each worker.
_FLAGS = ("--nthreads=1", "--no-nanny", "--no-dashboard", "--memory-limit=0", "--host=127.0.0.1")
_CONNECT_SECONDS = 10
_QUIET_SECONDS, _REMINDER_SECONDS = 2, 300


def worker_environment(index: int, gpus: int, given: Mapping[str, str]) -> dict[str, str]:
    variables = {**given, "PYTHONPATH": os.pathsep.join(os.path.abspath(p) for p in sys.path)}
    if gpus:
        listed = given.get("CUDA_VISIBLE_DEVICES")
        visible = listed.split(",") if listed else [str(gpu) for gpu in range(gpus)]
        variables["CUDA_VISIBLE_DEVICES"] = visible[index % gpus]
        # The caller holds memory on a GPU too.
        variables.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return variables


class LocalWorkers:
    def __init__(self, address: str, count: int, stack: contextlib.ExitStack) -> None:
        self.address, self.count, self.restarts = address, count, 0
        self.scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.processes: list[subprocess.Popen[bytes]] = []
        stack.callback(self._stop)
        self.processes.extend(map(self._start, range(count)))

    def revive(self) -> None:
        """Replace those that have died."""
        for index, process in enumerate(self.processes):
            if process.poll() is None:
                continue
            self.restarts += 1
            if self.restarts > _RESTARTS * self.count:
                log = (self.scratch / f"{index}.log").read_text(errors="replace").splitlines()
                raise OSError(
                    f"The local workers keep dying, the last with code {process.returncode} after: "
                    f"{''.join(log[-1:])}. If memory is short, lower the workers or the chunk size"
                )
            self.processes[index] = self._start(index)

    def _start(self, index: int) -> subprocess.Popen[bytes]:
        gpus = jax.local_device_count() if jax.default_backend() == "gpu" else 0
        command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", self.address, *_FLAGS]
        with (self.scratch / f"{index}.log").open("wb") as log:
            process = subprocess.Popen(
                [*command, f"--local-directory={self.scratch}", "--death-timeout=60"],
                env=worker_environment(index, gpus, os.environ),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        # Each gets its own cores, or every XLA would spread its threads over all.
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        if self.count <= len(cores):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(process.pid, cores[index :: self.count])
        return process

    def _stop(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()


class Cluster:
    def __init__(self, client: Any, local: LocalWorkers | None) -> None:
        self.client, self.local = client, local
        self.checked: set[str] = set()
        self.alone_since: float | None = None
        self.next_word = 0.0

    def threads(self) -> int:
        """Of the workers that are there now. Checks new ones, and speaks up if there is none."""
        if self.local is not None:
            self.local.revive()
        try:
            workers = self.client.nthreads()
        except Exception as error:  # Dask raises a plain Exception once it has given up.
            raise OSError(f"The Dask scheduler is lost ({error})") from None
        if new := [address for address in workers if address not in self.checked]:
            self._check(new)
        if workers:
            self.alone_since = None
        elif self.local is None:
            self._say_alone()
        return sum(workers.values())

    def _say_alone(self) -> None:
        now = time.monotonic()
        if self.alone_since is None:
            self.alone_since, self.next_word = now, now + _QUIET_SECONDS
        if now >= self.next_word:
            self.next_word = now + _REMINDER_SECONDS
            state = "has lost its last worker" if self.checked else "has no workers"
            warnings.warn(
                f"The scheduler at {self.client.scheduler.address} {state} "
                f"({now - self.alone_since:,.0f} s so far). The sweep waits for one to join: start "
                "it with `dask worker`, or stop with Ctrl-C. Finished chunks are saved.",
                InputWarning,
                stacklevel=2,
            )

    def _check(self, addresses: list[str]) -> None:
        def ask() -> Versions:  # Nested, so that it travels whole to a worker that lacks it.
            import importlib

            try:
                return importlib.import_module("qbwk_jax.sweeps.versions").versions()
            except ImportError as error:
                return {"qbwk-jax": f"of an earlier release or none ({error})"}

        answers = self.client.run(ask, workers=addresses, on_error="return")
        for address, answer in answers.items():
            if isinstance(answer, OSError):  # It has just gone.
                continue
            if isinstance(answer, BaseException):
                raise InputError(f"The worker at {address} cannot run JAX and qbwk-jax: {answer}")
            require_same_package(answer, address)
            if found := differences(answer, versions(), ("jax", "jaxlib")):
                warnings.warn(
                    f"The worker at {address} and this process have {'; '.join(found)}. A seed may "
                    "round differently under each.",
                    InputWarning,
                    stacklevel=2,
                )
            self.checked.add(address)


def require_same_package(theirs: Versions, address: str) -> None:
    if found := differences(theirs, versions(), OURS):
        raise InputError(
            f"The worker at {address} and this process have {'; '.join(found)}. Install the same "
            "version on every machine, and restart the workers."
        )


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Cluster]:
    """To the user's scheduler, or to a new one on the loopback interface."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError(
            "Workers need Dask. Install the package with its extra: pip install '.[cluster]'"
        ) from None
    with contextlib.ExitStack() as stack:
        address, local = scheduler, None
        if workers is not None and jax.default_backend() == "tpu":
            raise InputError(
                "Local workers cannot share a TPU, since this process holds its chips. Leave out "
                "the workers, and the sweep uses every chip. Or set JAX_PLATFORMS=cpu."
            )
        if workers is not None:
            own = LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                protocol="tcp://",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(own).scheduler_address
            local = LocalWorkers(address, workers, stack)
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        yield Cluster(stack.enter_context(client), local)

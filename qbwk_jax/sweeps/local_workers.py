"""Dask workers on this machine, as processes of their own.

Dask's own `LocalCluster` imports the caller's script again in each worker, and changes the
caller's environment variables.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import jax

_RESTARTS = 4  # For each worker.
_FLAGS = ("--nthreads=1", "--no-nanny", "--no-dashboard", "--memory-limit=0", "--host=127.0.0.1")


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

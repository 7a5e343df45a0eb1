"""A connection to Dask workers, watched for their loss and checked for their versions."""

import contextlib
import logging
import time
import warnings
from collections.abc import Iterator
from typing import Any

from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.sweeps.environment import OURS, Versions, differences, versions
from qbwk_jax.sweeps.local_workers import LocalWorkers

_CONNECT_SECONDS = 10
_QUIET_SECONDS, _REMINDER_SECONDS = 2, 300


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
                return importlib.import_module("qbwk_jax.sweeps.environment").versions()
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

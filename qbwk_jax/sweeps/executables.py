"""A traced function's executable: from the cache folder, or compiled in the background.

Only one thread can trace at a time, but XLA needs no GIL. So a caller traces all that it will need,
from shapes alone, while the other cores compile what it has traced so far.
"""

import contextlib
import pickle
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from qbwk_jax._compiler import compiler_of
from qbwk_jax.base.settings import chosen_devices, x64_enabled, x64_scope
from qbwk_jax.sweeps import cache
from qbwk_jax.sweeps.identity import circumstances
from qbwk_jax.sweeps.machine import core_count

_compilers = ThreadPoolExecutor(core_count(), "qbwk-compile")
_own = threading.local()


def _note_a_hit(event: str, **_: Any) -> None:
    """What JAX has read from its own cache would be written out without its kernels."""
    if event == "/jax/compilation_cache/cache_hits":
        _own.is_fresh = False


jax.monitoring.register_event_listener(_note_a_hit)


class Compilation:
    """Of a function from a list of arrays to another.

    Attributes:
        entry: where the cache folder keeps it, if anywhere.
    """

    def __init__(self, devices: tuple[Any, ...], entry: Path | None) -> None:
        self.devices, self.entry = devices, entry
        self._future: Future[tuple[Any, float]] = Future()

    @staticmethod
    def of(
        traced: Any, devices: tuple[Any, ...], hot: bool, hoisted: bool = False
    ) -> "Compilation":
        """The folder knows it by its text, so this serves a user's own code too."""
        lowered, entry = traced.lower(), None
        compile_it, options = compiler_of(traced, lowered, devices[0].platform, hot, hoisted)
        if cache.folder_in_use() and devices[0].platform == chosen_devices()[0].platform:
            text, types = lowered.as_text(), repr((traced.jaxpr.in_avals, traced.jaxpr.out_avals))
            if "callback" not in text:  # It would be an address in this process.
                entry = cache.entry_for(text, types, repr(options), circumstances(devices))
        compilation = Compilation(devices, entry)
        _compilers.submit(compilation._make, compile_it, x64_enabled())
        return compilation

    @property
    def executable(self) -> Any:
        """Waits for it."""
        return self._future.result()[0]

    @property
    def ended(self) -> float:
        """By `time.perf_counter`. Waits for it."""
        return self._future.result()[1]

    @property
    def has_failed(self) -> bool:
        return self._future.done() and self._future.exception() is not None

    def load(self) -> bool:
        """Whether the folder had it."""
        if self.entry is None or (content := cache.read(self.entry)) is None:
            return False
        try:
            serialized, inputs, outputs = pickle.loads(content)
            executable = serialize_executable.deserialize_and_load(
                serialized, inputs, outputs, self.devices[0].client, self.devices
            )
        except Exception:  # Whatever the cause, compiling will do.
            return False
        self._future.set_result((executable, time.perf_counter()))
        return True

    def _make(self, compile_it: Any, x64: bool) -> None:
        try:
            with x64_scope(x64):
                if self.load():
                    return
                _own.is_fresh = True
                executable = compile_it()
        except BaseException as error:  # Whatever fails here, somebody is waiting for it.
            return self._future.set_exception(error)
        self._future.set_result((executable, time.perf_counter()))
        if self.entry is not None and _own.is_fresh:
            with contextlib.suppress(Exception):  # Not every back end can write its programs.
                cache.write(self.entry, pickle.dumps(serialize_executable.serialize(executable)))

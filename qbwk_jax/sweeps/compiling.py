"""Compile once for each shape. A program is sought in memory, then in the cache folder.

The folder also keeps what tracing found out, under a name that takes no tracing to make.
"""

import collections
import contextlib
import dataclasses
import io
import os
import pickle
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import jax

from qbwk_jax._compiler import target, targeting
from qbwk_jax.base.modules import has_shape
from qbwk_jax.base.settings import chosen_devices, on_device, x64_enabled
from qbwk_jax.sweeps import cache
from qbwk_jax.sweeps.executables import Compilation
from qbwk_jax.sweeps.identity import Unsure, circumstances, described, library_code

# Each holds up to 30 MB and 300 mappings of memory, of which Linux allows a process 65,530.
_MOST_PROGRAMS = 64
_looking_up = threading.Lock()


class _HasCompilation(Protocol):
    @property
    def compilation(self) -> Compilation: ...


Built = TypeVar("Built", bound=_HasCompilation)


class Compiled(NamedTuple):
    """A function of pytrees whose other leaves than arrays were fixed at its compilation."""

    compilation: Compilation
    shapes: Any  # Of the result.

    def __call__(self, *arguments: Any) -> Any:
        with on_device(self.compilation.devices[0]):
            arrays = self.compilation.executable(unplaced(arrays_in(arguments)))
        # Reading a result that has failed can hang, where waiting for it raises.
        return _filled(self.shapes, jax.block_until_ready(arrays))


def arrays_in(tree: Any) -> list[Any]:
    return list(filter(has_shape, jax.tree.leaves(tree)))


def unplaced(tree: Any) -> Any:
    """`tree`, with no array tied to a device: a compiled program would refuse another's."""
    return jax.tree.map(lambda x: jax.device_get(x) if getattr(x, "committed", False) else x, tree)


def outline(tree: Any) -> Any:
    """With shapes in place of its arrays."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if has_shape(x) else x, tree
    )


def signature(*arguments: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(outline(arguments))
    return tuple(leaves), structure, x64_enabled()


@dataclasses.dataclass
class _Slot:
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    built: Any = None


@jax.tree_util.register_static
class _Programs:
    """What was compiled under one set of JAX's settings, with the last used at the end."""

    def __init__(self) -> None:
        self.slots: collections.OrderedDict[Hashable, _Slot] = collections.OrderedDict()


# JAX keeps this trace as it keeps any other: apart for each of its settings that can change a
# program, and until `jax.clear_caches()`. So our programs last exactly as long as those of `jit`.
_programs = jax.jit(lambda: _Programs())  # noqa: PLW0108


def once(request: Any, devices: tuple[Any, ...], build: Callable[[], Built]) -> Built:
    """What `build` gives for a `request` of these shapes. A second thread waits for the first."""
    with _looking_up:
        slots, key = _programs.eval_shape().slots, (signature(request), devices)
        slot = slots[key] = slots.pop(key, None) or _Slot()
        if len(slots) > _MOST_PROGRAMS:
            slots.popitem(last=False)
    with slot.lock:
        if slot.built is None or slot.built.compilation.has_failed:
            entry = next(iter(_entries([request], devices)), None)
            slot.built = (entry and _recalled(entry, devices)) or _kept(entry, build())
        return slot.built


def first_at_hand(requests: list[Any], devices: tuple[Any, ...]) -> int | None:
    """The place of the first that this process holds or, failing that, the folder."""
    with _looking_up:
        slots = _programs.eval_shape().slots
        held = [(signature(request), devices) in slots for request in requests]
    found = held if any(held) else map(os.path.isfile, _entries(requests, devices))
    return next((place for place, is_there in enumerate(found) if is_there), None)


def compiled(function: Callable[..., Any], *arguments: Any, hot: bool = False) -> Compiled:
    """`function`, for the default device and for arguments of these shapes."""
    devices = chosen_devices()[:1]
    # Both are named, since JAX would tell a default from the same choice made in a thread.
    with on_device(devices[0]), targeting(target()):
        return once(
            (function, arguments), devices, lambda: Traced(function, arguments).compiled(hot)
        )


class Traced:
    """A function of pytrees, traced as one of their arrays."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        def of_arrays(arrays: list[Any]) -> list[Any]:
            result = function(*_filled(self.arguments, arrays))
            self.shapes = outline(result)
            return arrays_in(result)

        self.arguments, self._jitted = outline(arguments), jax.jit(of_arrays, keep_unused=True)
        self._traced = self._jitted.trace(arrays_in(self.arguments))

    def __call__(self, *arguments: Any) -> Any:
        """Inside another trace, which need not repeat this one."""
        return _filled(self.shapes, self._jitted(arrays_in(arguments)))

    def compiled(self, hot: bool = False) -> Compiled:
        return Compiled(Compilation.of(self._traced, chosen_devices()[:1], hot), self.shapes)


def _filled(shapes: Any, arrays: list[Any]) -> Any:
    given = iter(arrays)
    return jax.tree.map(lambda x: next(given) if has_shape(x) else x, shapes)


def _entries(requests: list[Any], devices: tuple[Any, ...]) -> list[Any]:
    """Their places in the folder. There are none if it is off, or if tracing cannot be spared."""
    if cache.folder_in_use() is None:
        return []
    try:
        texts = [described(outline(request)) for request in requests]
        shared = library_code(), target(), circumstances(devices)
    except Unsure:
        return []
    return [cache.entry_for(text, *shared) for text in texts]


def _kept(entry: Path | None, built: Built) -> Built:
    class Writer(pickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            return (part.entry.name, len(part.devices)) if isinstance(part, Compilation) else None  # type: ignore[union-attr]

    if entry is not None:
        with contextlib.suppress(AttributeError, TypeError, pickle.PicklingError):
            Writer(content := io.BytesIO()).dump(built)
            cache.write(entry, content.getvalue())
    return built


def _recalled(entry: Path, devices: tuple[Any, ...]) -> Any:
    class Reader(pickle.Unpickler):
        def persistent_load(self, saved: Any) -> Compilation:
            compilation = Compilation(devices[: saved[1]], entry.with_name(saved[0]))
            if not compilation.load():
                raise pickle.UnpicklingError
            return compilation

    with contextlib.suppress(pickle.UnpicklingError):
        return (content := cache.read(entry)) and Reader(io.BytesIO(content)).load()
    return None

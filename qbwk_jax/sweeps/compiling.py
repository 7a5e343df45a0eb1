"""Compile ahead of time, once for each shape, and in the background.

Only one thread can trace at a time, but XLA needs no GIL. So a caller traces all that it will need,
from shapes alone, while the other cores compile what it has traced so far.
"""

import collections
import dataclasses
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax

from qbwk_jax._compiler import compiler_of, target, targeting
from qbwk_jax.base.modules import has_shape
from qbwk_jax.base.settings import chosen_devices, on_device, x64_enabled, x64_scope
from qbwk_jax.sweeps.machine import core_count

_compilers = ThreadPoolExecutor(core_count(), "qbwk-compile")
# Each holds up to 30 MB and 300 mappings of memory, of which Linux allows a process 65,530.
_MOST_PROGRAMS = 64
_looking_up = threading.Lock()


class Compilation:
    """The compilation of a traced function, which goes on in the background."""

    def __init__(self, traced: Any, platform: str, hot: bool, hoisted: bool = False) -> None:
        compile_it = compiler_of(traced, platform, hot, hoisted)
        self._future = _compilers.submit(_stamped, compile_it, x64_enabled())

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


def _stamped(compile_it: Callable[[], Any], x64: bool) -> tuple[Any, float]:
    with x64_scope(x64):
        return compile_it(), time.perf_counter()


class _HasCompilation(Protocol):
    @property
    def compilation(self) -> Compilation: ...


Built = TypeVar("Built", bound=_HasCompilation)


class Compiled(NamedTuple):
    """A function of pytrees whose other leaves than arrays were fixed at its compilation."""

    compilation: Compilation
    shapes: Any  # Of the result.
    device: Any

    def __call__(self, *arguments: Any) -> Any:
        with on_device(self.device):
            arrays = self.compilation.executable(unplaced(eqx.filter(arguments, eqx.is_array)))
        static = eqx.filter(self.shapes, has_shape, inverse=True)
        # Reading a result that has failed can hang, where waiting for it raises.
        return eqx.combine(jax.block_until_ready(arrays), static)


def unplaced(tree: Any) -> Any:
    """`tree`, with no array tied to a device: a compiled program would refuse another's."""
    return jax.tree.map(lambda x: jax.device_get(x) if getattr(x, "committed", False) else x, tree)


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def signature(*arguments: Any) -> Hashable:
    arrays, static = eqx.partition(arguments, has_shape)
    leaves, structure = jax.tree.flatten((static, jax.tree.map(_shape_of, arrays)))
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


def once(key: Hashable, build: Callable[[], Built]) -> Built:
    """What `build` gave for this key. A second thread waits for the first."""
    with _looking_up:
        slots = _programs.eval_shape().slots
        slot = slots[key] = slots.pop(key, None) or _Slot()
        if len(slots) > _MOST_PROGRAMS:
            slots.popitem(last=False)
    with slot.lock:
        if slot.built is None or slot.built.compilation.has_failed:
            slot.built = build()
        return slot.built


def compiled(function: Callable[..., Any], *arguments: Any, hot: bool = False) -> Compiled:
    """`function`, for the default device and for arguments of these shapes."""
    device = chosen_devices()[0]

    def build() -> Compiled:
        arrays, static = eqx.partition(arguments, has_shape)
        shapes = []

        def of_arrays(arrays: Any) -> Any:
            result, rest = eqx.partition(function(*eqx.combine(arrays, static)), eqx.is_array)
            shapes.append(eqx.combine(jax.tree.map(_shape_of, result), rest))
            return result

        traced = jax.jit(of_arrays).trace(jax.tree.map(_shape_of, arrays))
        return Compiled(Compilation(traced, device.platform, hot), shapes[0], device)

    # Both are named, since JAX would tell a default from the same choice made in a thread.
    with on_device(device), targeting(target()):
        return once((function, signature(*arguments), device), build)

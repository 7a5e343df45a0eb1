"""Compile ahead of time, once for each shape, and with less effort for code that runs once."""

import contextlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax

from qbwk_jax.base.precision import x64_enabled
from qbwk_jax.base.programs import has_shape

Built = TypeVar("Built")
_FAST_CODE = {"xla_cpu_prefer_vector_width": 512}
# The older emitters compile a small kernel ten times as fast, but vectorise fewer loops.
_FAST_COMPILATION = {"xla_cpu_use_fusion_emitters": False}
_built: dict[Hashable, Any] = {}
_locks: dict[Hashable, threading.Lock] = {}


class Compiled(NamedTuple):
    """A function of pytrees whose other leaves than arrays were fixed at its compilation."""

    executable: Any
    static: Any  # Of the result.

    def __call__(self, *arguments: Any) -> Any:
        # Reading a result that has failed can hang, where waiting for it raises.
        arrays = jax.block_until_ready(self.executable(eqx.filter(arguments, eqx.is_array)))
        return eqx.combine(arrays, self.static)

    @property
    def shapes(self) -> Any:
        shapes = jax.tree.map(_shape_of, self.executable.out_info)
        return eqx.combine(shapes, self.static)


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def signature(*arguments: Any) -> Hashable:
    arrays, static = eqx.partition(arguments, has_shape)
    leaves, structure = jax.tree.flatten((static, jax.tree.map(_shape_of, arrays)))
    return tuple(leaves), structure, x64_enabled()


def once(key: Hashable, build: Callable[[], Built]) -> Built:
    """What `build` gave for this key. A second thread waits for the first."""
    with _locks.setdefault(key, threading.Lock()):
        if key not in _built:
            _built[key] = build()
    return _built[key]


def executable_of(lowered: Any, platform: str, hot: bool) -> Any:
    if platform != "cpu":
        return lowered.compile()
    if not hot:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # Later releases have only the new.
            return lowered.compile(_FAST_COMPILATION)
    return lowered.compile(_FAST_CODE)


def compiled(function: Callable[..., Any], *arguments: Any, hot: bool = False) -> Compiled:
    """`function`, for the default device and for arguments of these shapes."""

    def build() -> Compiled:
        arrays, static = eqx.partition(arguments, has_shape)
        statics = []

        def of_arrays(arrays: Any) -> Any:
            result, rest = eqx.partition(function(*eqx.combine(arrays, static)), eqx.is_array)
            statics.append(rest)
            return result

        lowered = jax.jit(of_arrays).lower(jax.tree.map(_shape_of, arrays))
        return Compiled(executable_of(lowered, jax.default_backend(), hot), statics[0])

    return once((function, signature(*arguments), jax.default_device.value), build)

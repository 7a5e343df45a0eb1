"""JAX's settings. Each holds for one thread, so neither a new thread nor a worker inherits it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

# Those that can change a result, or what is checked on the way to it.
_CARRIED = (
    "debug_infs",
    "debug_nans",
    "default_matmul_precision",
    "default_prng_impl",
    "disable_jit",
    "legacy_prng_key",
    "log_compiles",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
)


def x64_enabled() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def x64_scope(enabled: bool) -> contextlib.AbstractContextManager[None]:
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.
    return home.enable_x64(enabled)


def is_eager() -> bool:
    """Whether `jax.disable_jit` holds."""
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


@contextlib.contextmanager
def with_nan_allowed() -> Iterator[None]:
    """For a result in which NaN or infinity is an answer, so `jax.debug_nans` must not stop."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def current() -> dict[str, Any]:
    """This thread's settings, in a form that can be sent to a worker."""
    return {name: getattr(jax.config, f"jax_{name}") for name in (*_CARRIED, "enable_x64")}


@contextlib.contextmanager
def restored(settings: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in current().items():
            if settings[name] != value:
                scope = x64_scope if name == "enable_x64" else getattr(jax, name)
                stack.enter_context(scope(settings[name]))
        yield


def chosen_devices() -> tuple[Any, ...]:
    """Those of `jax.set_mesh`, or the one of `jax.default_device`, or else all of this host's."""
    if _has_mesh():
        with jax.ensure_compile_time_eval():  # Older releases have no other way to ask.
            local = jnp.zeros(()).sharding.addressable_devices
        return tuple(sorted(local, key=lambda device: device.id))
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None or isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    return (default,)


def chosen_platform() -> str:
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if default is None else getattr(default, "platform", default)


@contextlib.contextmanager
def on_device(device: Any) -> Iterator[None]:
    """What is compiled or allocated inside goes to this device, whatever the caller's mesh."""
    with contextlib.ExitStack() as stack:
        if _has_mesh():
            stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
        stack.enter_context(jax.default_device(device))
        yield


def _has_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty

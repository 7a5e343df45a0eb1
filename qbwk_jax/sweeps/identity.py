"""Everything that a program depends on, as text, found without tracing it.

The library's code is read from memory and not from its files, which may have been edited since
they were imported. What a user's own code does cannot be told this way, so it raises `Unsure`.
"""

import collections
import contextlib
import enum
import functools
import hashlib
import importlib
import os
import pkgutil
import platform
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from qbwk_jax.base.modules import has_shape

_PACKAGE = "qbwk_jax"
_TRACED = (
    "base", "_compiler", "numerics", "quantum", "lp", "problems", "learners", "policies",
    "simulation",
)  # fmt: skip
_TRACED_MODULES = ("sweeps.programs", "sweeps.optima", "sweeps.compiling")
_VERSIONED = ("jax", "jaxlib", "equinox", "jaxtyping", "numpy", "ml_dtypes")
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part")
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice, np.dtype)
_FIELD = type(collections.namedtuple("_", "field").field)  # type: ignore[attr-defined]
_INSIDE = ("__wrapped__", "__func__", "func", "fget", "fun", "jvp", "args", "keywords")


class Unsure(Exception):
    """Only tracing can tell what this computes."""


def circumstances(devices: tuple[Any, ...]) -> str:
    """The versions, the settings and the machine."""
    settings = sorted(
        (name, str(value))
        for name, value in jax.config.values.items()
        if "_cache" not in name and "_log" not in name
    )
    hardware = [(own.id, own.device_kind, own.client.platform_version) for own in devices]
    versions = [importlib.import_module(name).__version__ for name in ("jax", "jaxlib", "numpy")]
    variables = [os.environ.get(name) for name in _VARIABLES]
    return repr((sys.version, versions, eqx.__version__, settings, variables, hardware, _cpu()))


def described(value: Any) -> str:
    """Its classes, static values and shapes."""
    if has_foreign_code(value):
        raise Unsure
    return "\n".join(_parts(value))


def library_code() -> str:
    """All that tracing could run, with the constants that it could read."""
    modules = _modules().items()
    return "\n".join(part for name, module in modules for part in _members(vars(module), name))


def has_foreign_code(tree: Any) -> bool:
    """Whether anything in it is neither plain data nor one of the library's own objects."""
    kind = type(tree)
    if kind in (list, tuple, dict):
        return any(map(has_foreign_code, tree.values() if kind is dict else tree))
    if kind.__module__.startswith(f"{_PACKAGE}."):
        return has_foreign_code(list(tree) if isinstance(tree, tuple) else vars(tree))
    if kind is types.FunctionType:
        return not tree.__globals__.get("__name__", "").startswith(f"{_PACKAGE}.")
    return not (kind in _PLAIN or has_shape(tree))


@functools.cache
def _cpu() -> list[str]:
    """A home folder may be shared by machines with different instructions."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        if found := [line for line in first if line.partition(":")[0].strip() in _CPU_FIELDS]:
            return found
    return [platform.machine(), platform.processor(), platform.node()]


@functools.cache
def _modules() -> dict[str, types.ModuleType]:
    names, found = list(_TRACED_MODULES), {}
    for package in _TRACED:
        folders = importlib.import_module(f"{_PACKAGE}.{package}").__path__
        names += [package, *(f"{package}.{own.name}" for own in pkgutil.iter_modules(folders))]
    for name in sorted(names):
        with contextlib.suppress(ImportError):  # The plain program works without `_compiler`.
            found[f"{_PACKAGE}.{name}"] = importlib.import_module(f"{_PACKAGE}.{name}")
    return found


def _members(members: Mapping[str, Any], home: str) -> Iterator[str]:
    """Of a module or a class. What it has imported is read where it is defined."""
    for name, value in sorted(members.items()):
        kind = type(value)
        # A set holds what a process has met, and the other two are Python's bookkeeping.
        if kind in (set, _FIELD) or (name.startswith("__") and not callable(value)):
            continue
        source = value.__globals__.get("__name__") if kind is types.FunctionType else None
        if source and source != home and getattr(_modules().get(source), name, None) is value:
            yield f"{name} {source}"
            continue
        yield name
        yield from _parts(value)
        if isinstance(value, type) and (value.__module__, value.__name__) == (home, name):
            yield from _parts(value.__bases__)
            yield from _members(vars(value), home)


def _parts(value: Any) -> Iterator[str]:
    if isinstance(value, types.ModuleType):
        yield _known(value.__name__)
    elif isinstance(value, type):
        yield f"{_known(value.__module__)}.{value.__qualname__}"
    elif isinstance(value, types.FunctionType):
        yield from _function(value)
    else:
        yield from _parts(type(value))
        yield from _contents(value)


def _function(function: types.FunctionType) -> Iterator[str]:
    home = function.__globals__.get("__name__", "")
    if home.startswith((_PACKAGE, "namedtuple_")):  # The second has generated methods.
        yield _instructions(function.__code__)
        if function.__defaults__ or function.__kwdefaults__:
            yield from _parts((function.__defaults__, function.__kwdefaults__))
    else:
        yield f"{_known(home)}.{function.__qualname__}"
    if hasattr(function, "__wrapped__"):
        yield from _parts(function.__wrapped__)


def _contents(value: Any) -> Iterator[str]:
    if isinstance(value, (*_PLAIN, enum.Enum, np.generic)):
        yield repr(value)
    elif isinstance(value, jax.ShapeDtypeStruct):
        yield repr((value.shape, value.dtype))
    elif isinstance(value, np.ndarray | jax.Array):
        yield repr((value.shape, value.dtype, value.tolist()))
    elif isinstance(value, frozenset):
        yield from sorted(part for member in value for part in _parts(member))
    elif isinstance(value, tuple | list | dict):
        yield str(len(value))
        for member in value.items() if isinstance(value, dict) else value:
            yield from _parts(member)
    elif hasattr(type(value), "__dataclass_fields__") and not hasattr(value, "method"):
        yield from _parts(dict(sorted(vars(value).items())))
    else:  # A wrapper, such as that of `jit`, or an object of a library whose version is known.
        for name in (*_INSIDE, "method"):
            if (inner := getattr(value, name, None)) is not None:
                yield from _parts(inner)


@functools.cache
def _known(module: str | None) -> str:
    root = (module or "").partition(".")[0]
    if root != _PACKAGE and root not in _VERSIONED and root not in sys.stdlib_module_names:
        raise Unsure(module)
    return module or ""


@functools.cache
def _instructions(code: types.CodeType) -> str:
    constants = [
        _instructions(own) if isinstance(own, types.CodeType) else "".join(_parts(own))
        for own in code.co_consts
    ]
    parts = code.co_code, code.co_names, code.co_varnames, code.co_exceptiontable, constants
    return hashlib.sha256(repr(parts).encode()).hexdigest()

"""An object of the user's, named as FILE.py:NAME or MODULE:NAME. Loading it runs their code."""

import contextlib
import hashlib
import importlib
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qbwk_jax.base.errors import InputError, unknown_name

# What a worker cannot be expected to import, and so is sent along with each task.
LOCAL_MODULES: set[str] = set()


def is_reference(name: object) -> bool:
    return isinstance(name, str) and (":" in name or name.endswith(".py"))


def referred(reference: str, folder: Path) -> Any:
    """A relative file is looked for in `folder`, and so is a module that is not installed."""
    source, _, name = reference.rpartition(":")
    if not source or not all(part.isidentifier() for part in name.split(".")):
        raise InputError(
            f"'{reference}' must be FILE.py:NAME or MODULE:NAME, as in mine.py:Greedy."
        )
    is_file = source.endswith(".py")
    found: Any = (
        _from_file(folder / Path(source).expanduser()) if is_file else _imported(source, folder)
    )
    for part in name.split("."):
        if not hasattr(found, part):
            public = (key for key in vars(found) if not key.startswith("_"))
            known = [key for key in public if not isinstance(getattr(found, key), types.ModuleType)]
            raise unknown_name("name", part, known, source)
        found = getattr(found, part)
    return found


def _from_file(path: Path) -> types.ModuleType:
    try:
        code = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    # An edited file is another module, so that no compilation of the old one is reused.
    digest = hashlib.sha256(bytes(path.resolve()) + code).hexdigest()[:16]
    if (name := f"_own_{digest}") not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path.resolve())
        try:
            with _importing_from(path.resolve().parent, str(path)):
                exec(compile(code, module.__file__, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        LOCAL_MODULES.add(name)
    return sys.modules[name]


def _imported(name: str, folder: Path) -> types.ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"'{name}' is neither a module's name nor a file that ends in .py.")
    with _importing_from(folder.resolve(), name):
        module = importlib.import_module(name)
    _note_if_local(name, folder.resolve())
    return module


@contextlib.contextmanager
def _importing_from(folder: Path, source: str) -> Iterator[None]:
    """Last on the path, so that a neighbour named like a library does not take its place."""
    before, added = set(sys.modules), str(folder) not in sys.path
    sys.path += [str(folder)] * added
    importlib.invalidate_caches()
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if _is_local(frame.filename, folder)]
        place = f", line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
        raise InputError(f"Cannot load {source}{place}: {type(error).__name__}: {error}") from error
    finally:
        if added:
            sys.path.remove(str(folder))
    for name in set(sys.modules) - before:
        _note_if_local(name, folder)


def _note_if_local(name: str, folder: Path) -> None:
    if _is_local(getattr(sys.modules[name], "__file__", None) or "", folder):
        LOCAL_MODULES.add(name)


def _is_local(file: str, folder: Path) -> bool:
    path, installed = Path(file), (Path(sys.base_prefix, "lib"), Path(__file__).parents[1])
    if {"site-packages", "dist-packages"} & set(path.parts):
        return False
    return path.is_relative_to(folder) and not any(map(path.is_relative_to, installed))

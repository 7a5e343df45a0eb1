"""What, apart from its grid, can change a result: libraries, the back end and the float width."""

import functools
import hashlib
import importlib.metadata
from collections.abc import Iterable, Mapping
from pathlib import Path

from qbwk_jax import __version__
from qbwk_jax._compiler import target
from qbwk_jax.base.settings import chosen_platform, x64_enabled

Versions = dict[str, str]
OURS = ("qbwk-jax", "qbwk-jax code")  # The code can change under one version number.
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "zarr")


def versions() -> Versions:
    platform = chosen_platform()
    return {
        "backend": platform if target() == platform else f"{platform} ({target()} program)",
        "float": "float64" if x64_enabled() else "float32",
        **_installed(),
    }


@functools.cache
def _installed() -> Versions:
    code, package = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        if ".ipynb_checkpoints" not in path.parts:
            code.update(path.read_text(encoding="utf-8").encode())
    found = dict(zip(OURS, (__version__, code.hexdigest()[:12]), strict=True))
    for library in _LIBRARIES:
        try:
            found[library] = importlib.metadata.version(library)
        except importlib.metadata.PackageNotFoundError:
            found[library] = "unknown"
    return found


def differences(
    first: Mapping[str, str], second: Mapping[str, str], names: Iterable[str] | None = None
) -> list[str]:
    """In words, among the entries that both have."""
    return [
        f"{name} {first[name]} and {second[name]}"
        for name in (first if names is None else names)
        if name in first and name in second and first[name] != second[name]
    ]

"""Writing a result store, so that a kill at any moment loses only the chunks in flight."""

import contextlib
import itertools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import zarr

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.grids import Grid
from qbwk_jax.simulation.run import Run
from qbwk_jax.sweeps import layout
from qbwk_jax.sweeps.corrections import CORRECTIONS
from qbwk_jax.sweeps.layout import Cell
from qbwk_jax.sweeps.matching import outdated_cells
from qbwk_jax.sweeps.optima import long_run_floor, opt_per_round

_LOCK = ".qbwk-lock"


class Store:
    """An open store with one writer. Zarr replaces each file atomically."""

    def __init__(self, folder: Path, outdated: dict[Cell, list[str]]) -> None:
        self.outdated = outdated  # The cells that must not grow, with the corrections they lack.
        group = zarr.open_group(folder, mode="r+", zarr_format=2, use_consolidated=False)
        self.arrays: dict[str, Any] = {
            name: group[name] for name in layout.VARIABLES if name in group
        }
        self.block: int = self.arrays[layout.MARKER].chunks[3]

    def missing(self, cell: Cell, seeds: int, span: int) -> list[tuple[int, int]]:
        """The ranges of seeds still to run, each within one multiple of `span`."""
        if cell in self.outdated:
            return []
        absent = np.isnan(self.arrays[layout.MARKER][(*cell, slice(0, seeds))])
        ranges = []
        for start in range(0, seeds, span):
            if (holes := np.flatnonzero(absent[start : start + span])).size:
                ranges.append((start + int(holes[0]), start + int(holes[-1]) + 1))
        return ranges

    def write(self, cell: Cell, start: int, runs: Run) -> None:
        for name, values in layout.columns(runs).items():
            if values.size and name in self.arrays:
                region = (
                    slice(start, start + len(values)),
                    *(slice(0, n) for n in values.shape[1:]),
                )
                self.arrays[name][(*cell, *region)] = values


@contextlib.contextmanager
def opened(folder: Path, grid: Grid, block: int, recompute: bool) -> Iterator[Store]:
    """Create, resume or extend the store of `grid`, and hold its lock."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Results need a folder.")
    names = {path.name for path in folder.iterdir()} if folder.exists() else set()
    if names and _LOCK not in names and "qbwk_format_version" not in _attributes(folder):
        raise InputError(
            f"{folder} holds other files. Choose a new or empty folder for the results."
        )
    folder.mkdir(parents=True, exist_ok=True)
    # The operating system releases this lock when its process dies, so it never goes stale.
    lock = filelock.FileLock(folder / _LOCK, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another sweep is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    try:
        for leftover in folder.rglob("*.partial"):
            leftover.unlink()
        if "qbwk_format_version" not in _attributes(folder):
            _create(folder, grid, block)
        yield Store(folder, _resume(folder, grid, recompute))
    finally:
        lock.release()
        # Some versions of filelock delete the file, which marks the folder as ours.
        with contextlib.suppress(OSError):
            (folder / _LOCK).touch()


def _attributes(folder: Path) -> dict[str, Any]:
    path = folder / ".zattrs"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def require_known_format(folder: Path, attributes: dict[str, Any]) -> None:
    version = attributes.get("qbwk_format_version")
    if version is None:
        raise InputError(f"{folder} holds no results of qbwk sweep.")
    if version > layout.FORMAT_VERSION:
        raise InputError(
            f"{folder} has format {version}, and this release reads up to "
            f"{layout.FORMAT_VERSION}. Upgrade qbwk-jax."
        )


def _create(folder: Path, grid: Grid, block: int) -> None:
    """The format version is written last; without it, a rerun starts this over."""
    group = zarr.open_group(folder, mode="a", zarr_format=2, use_consolidated=False)
    problems = list(grid.instances.values())
    sizes = {
        "instance": len(problems),
        "policy": len(grid.policies),
        "horizon": len(grid.horizons),
        "seed": grid.seeds,
        "arm": max(len(p.arms) for p in problems),
        "resource": max(1, *(len(p.resources) for p in problems)),
    }

    _add(group, "instance", ("instance",), list(grid.instances))
    _add(group, "policy", ("policy",), [entry.label for entry in grid.policies])
    _add(group, "horizon", ("horizon",), np.array(grid.horizons, np.int64))
    for kind in ("arm", "resource"):
        names = [getattr(problem, f"{kind}s") for problem in problems]
        _add(
            group,
            f"{kind}_name",
            ("instance", kind),
            [[*row, *[""] * (sizes[kind] - len(row))] for row in names],
        )
    for name, extra in layout.VARIABLES.items():
        dimensions = (*layout.CELL, "seed", *extra)
        group.create_array(
            name,
            shape=tuple(sizes[d] for d in dimensions),
            chunks=(1, 1, 1, block, *(sizes[d] for d in extra)),
            dtype="f8",
            fill_value=np.nan,
            overwrite=True,
            attributes={"_ARRAY_DIMENSIONS": list(dimensions)},
        )
    group.create_array(
        "seed",
        shape=(0,),
        chunks=(2**16,),
        dtype="i8",
        fill_value=None,
        overwrite=True,
        attributes={"_ARRAY_DIMENSIONS": ["seed"]},
    )
    attributes = _describe(group, grid)
    group.attrs.put(
        {"qbwk_format_version": layout.FORMAT_VERSION, "seeds": 0, "versions": "[]", **attributes}
    )


def _add(parent: zarr.Group, name: str, dimensions: tuple[str, ...], data: Any) -> None:
    values = np.asarray(data)
    array = parent.create_array(
        name,
        shape=values.shape,
        chunks=tuple(max(n, 1) for n in values.shape),
        dtype=str if values.dtype.kind == "U" else values.dtype,
        fill_value=None,
        overwrite=True,
        attributes={"_ARRAY_DIMENSIONS": list(dimensions)},
        config={"write_empty_chunks": True},
    )
    array[...] = values


def _describe(group: zarr.Group, grid: Grid) -> dict[str, Any]:
    """Write the problems and their optima, and give the attributes that identify the grid."""
    problems = list(grid.instances.values())
    longest = max(grid.horizons)
    _add(group, "opt_per_round", ("instance",), [opt_per_round(p, longest) for p in problems])
    _add(group, "classical_floor", ("instance",), [long_run_floor(p, longest) for p in problems])
    for index, problem in enumerate(problems):
        parent = group.require_group("problems").require_group(str(index))
        for name, array in layout.problem_arrays(problem).items():
            _add(parent, name, tuple(f"{name}_{axis}" for axis in range(array.ndim)), array)
    return {"grid": json.dumps(layout.identity(grid)), "corrections": len(CORRECTIONS)}


def _resume(folder: Path, grid: Grid, recompute: bool) -> dict[Cell, list[str]]:
    """Refuse another grid, and grow the seed axis. Readers see the new size only at the end."""
    attributes = _attributes(folder)
    require_known_format(folder, attributes)
    group = zarr.open_group(folder, mode="r+", zarr_format=2, use_consolidated=False)
    outdated = outdated_cells(folder, group, grid)
    marker: Any = group[layout.MARKER]
    variables = [name for name in layout.VARIABLES if name in group]
    if outdated and (recompute or all(np.isnan(marker[cell]).all() for cell in outdated)):
        for name, cell in itertools.product(reversed(variables), outdated):
            group[name][cell] = np.nan  # type: ignore[index]
        # From here on no old result is left, so a kill only repeats the description.
        group.attrs.update({"grid": json.dumps(layout.identity(grid)), "corrections": None})
        outdated = {}
    if not outdated and group.attrs.get("corrections") != len(CORRECTIONS):
        group.attrs.update(_describe(group, grid))
    seeds, known = max(grid.seeds, attributes["seeds"]), json.loads(attributes["versions"])
    for name in (*variables, "seed"):
        array: Any = group[name]
        shape = (seeds,) if name == "seed" else (*array.shape[:3], seeds, *array.shape[4:])
        if array.shape != shape:
            array.resize(shape)
        if name == "seed" and seeds != attributes["seeds"]:
            array.with_config({"write_empty_chunks": True})[:] = np.arange(seeds)
    current, counts = layout.versions(), {*layout.seed_counts(attributes), seeds} - {0}
    versions = json.dumps(known + [current] * (current not in known))
    group.attrs.update({"seeds": seeds, "seed_counts": sorted(counts), "versions": versions})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"Object at {_LOCK}")
        zarr.consolidate_metadata(folder, zarr_format=2)
    return outdated

"""All of a store but its results, as the files that plain xarray reads."""

import json
from collections.abc import Mapping
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.storage import MemoryStore

from qbwk_jax.files.grids import Grid
from qbwk_jax.problems.analysis import FLOORS
from qbwk_jax.store import layout
from qbwk_jax.sweeps.optima import long_run_floors, opt_per_round

# Zarr's last codec sees the stored bytes, so nothing is unpacked before it has been checked.
FILTERS, CHECKSUM = (numcodecs.Shuffle(8), numcodecs.Zstd(1)), numcodecs.CRC32()
Labels = dict[str, tuple[tuple[str, ...], Any]]  # The dimensions and values of small variables.


def optima(grid: Grid) -> dict[str, list[float]]:
    problems, longest = grid.instances.values(), max(grid.horizons)
    floors = [long_run_floors(problem, longest) for problem in problems]
    return {
        "opt_per_round": [opt_per_round(problem, longest) for problem in problems],
        **{name: [own[name] for own in floors] for name in FLOORS},
    }


def labels(attributes: Mapping[str, Any], optimum: Mapping[str, list[float]]) -> Labels:
    grid = json.loads(attributes["grid"])
    found: Labels = {
        "instance": (("instance",), [entry["label"] for entry in grid["instances"]]),
        "policy": (("policy",), [entry["label"] for entry in grid["policies"]]),
        "horizon": (("horizon",), np.array(grid["horizons"], np.int64)),
        "seed": (("seed",), np.arange(attributes["seeds"], dtype=np.int64)),
    }
    further = (x for x in ("context", "limit") if any(f"{x}s" in own for own in grid["instances"]))
    for kind in ("arm", "resource", *further):
        rows = [entry.get(f"{kind}s", []) for entry in grid["instances"]]
        if kind == "limit":
            stops = (["stop"] * len(entry["resources"]) for entry in grid["instances"])
            rows = [own or usual for own, usual in zip(rows, stops, strict=True)]
        width = max(1, *map(len, rows))
        padded = [[*row, *[""] * (width - len(row))] for row in rows]
        found[f"{kind}_name"] = ("instance", kind), padded
    return found | {name: (("instance",), values) for name, values in optimum.items()}


def sizes(small: Labels) -> dict[str, int]:
    return {
        dimension: size
        for dimensions, values in small.values()
        for dimension, size in zip(dimensions, np.shape(values), strict=True)
    }


def add(parent: zarr.Group, name: str, dimensions: tuple[str, ...], data: Any, **more: Any) -> None:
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
        **more,
    )
    array[...] = values


def add_problems(group: zarr.Group, grid: Grid, **more: Any) -> None:
    for index, problem in enumerate(grid.instances.values()):
        parent = group.require_group("problems").require_group(str(index))
        for name, array in layout.problem_arrays(problem).items():
            add(parent, name, tuple(f"{name}_{axis}" for axis in range(array.ndim)), array, **more)


def files(small: Labels, grid: Grid, piece: int) -> dict[str, bytes]:
    """By name. `with_attributes` completes them."""
    buffers: dict[str, Any] = {}
    store, size = MemoryStore(buffers), sizes(small)
    group = zarr.open_group(store, mode="w", zarr_format=2)
    for name, (dimensions, values) in small.items():
        packing = {"filters": FILTERS} if name == "seed" else {}
        add(group, name, dimensions, values, compressors=CHECKSUM, **packing)
    for name, extra in layout.variables(size).items():
        dimensions = (*layout.CELL, "seed", *extra)
        group.create_array(
            name,
            shape=tuple(size[d] for d in dimensions),
            chunks=(1, 1, 1, piece, *(size[d] for d in extra)),
            dtype="<f8",
            fill_value=np.nan,
            filters=FILTERS,
            compressors=CHECKSUM,
            attributes={"_ARRAY_DIMENSIONS": list(dimensions)},
        )
    add_problems(group, grid, compressors=CHECKSUM)
    zarr.consolidate_metadata(store, zarr_format=2)
    return {name: buffer.to_bytes() for name, buffer in buffers.items()}


def with_attributes(files: dict[str, bytes], attributes: Mapping[str, Any]) -> dict[str, bytes]:
    consolidated = json.loads(files[".zmetadata"])
    consolidated["metadata"][".zattrs"] = attributes
    texts = {".zattrs": attributes, ".zmetadata": consolidated}
    return files | {name: json.dumps(value).encode() for name, value in texts.items()}

"""Reading a result store."""

import itertools
import json
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.numerics.tails import warn_if_heavy
from qbwk_jax.store import description, layout
from qbwk_jax.store.contents import Contents, cells, in_short, in_words
from qbwk_jax.store.formats import BeyondRepair, stored_in
from qbwk_jax.store.layout import Damage

_HELD_BYTES = 2**31
_MOST_TAIL_WARNINGS = 5


class Verdict(NamedTuple):
    format: int | None
    damage: list[str]
    restorable: bool  # By running the same sweep again.
    sound_runs: int = 0
    wanted_runs: int = 0


def verify(folder: Path) -> Verdict:
    """Check every file of a store."""
    try:
        contents = _contents(folder)
    except BeyondRepair as error:
        return Verdict(None, [str(error)], False)
    sound, damage = _surveyed(contents)
    version = contents.attributes["qbwk_format_version"]
    return Verdict(version, in_words(contents, damage), True, int(sound.sum()), sound.size)


def open_results(folder: str | os.PathLike[str], *, partial: bool = False) -> xr.Dataset:
    """Open the results of `sweep_grid`, and check them. Damaged seeds are NaN, with a warning.

    Up to 2 GiB are read at once. A larger store is read on demand, and raises `OSError` if its
    files have changed by then.

    Args:
        folder: the store.
        partial: show every seed that has run. Without it, seeds beyond a cell's last finished
            request read as NaN, with a warning, so that no mean is taken over an accidental part.

    Returns:
        A dataset over instance, policy, horizon and seed. `complete` marks the cells whose every
        seed has run, and `finished_seeds` counts those of the largest finished request.
    """
    contents = _contents(Path(folder))
    sound, damage = _surveyed(contents)
    unbroken = np.where(sound.all(axis=-1), sound.shape[-1], sound.argmin(axis=-1))
    counts = np.array([0, *layout.seed_counts(contents.attributes)])
    finished = counts[np.searchsorted(counts, unbroken, side="right") - 1]
    complete = finished == sound.shape[-1]
    notes = [in_short(contents, damage)] if damage else []
    if not partial and not complete.all():
        notes.append(f"{(~complete).sum()} of {complete.size} cells in {folder} are unfinished.")
    if notes:
        advice = f"Run the sweep again to {'restore' if damage else 'finish'} them."
        warnings.warn(" ".join([*notes, advice]), InputWarning, stacklevel=2)
    shown = sound if partial else np.arange(sound.shape[-1]) < finished[..., None]
    results = _dataset(contents, shown)
    results.update({"complete": (layout.CELL, complete), "finished_seeds": (layout.CELL, finished)})
    results.encoding["source"] = str(contents.folder.absolute())
    return results.load() if results.nbytes <= _HELD_BYTES else results


def warn_about_tails(results: xr.Dataset) -> None:
    """For the first cells whose mean regret a few seeds carry."""
    labels, warned = [results[name].values.tolist() for name in layout.CELL], 0
    regret, finished = results["regret"].variable, results["finished_seeds"].values
    for cell in map(tuple, np.argwhere(finished).tolist()):
        instance, policy, horizon = (names[i] for names, i in zip(labels, cell, strict=True))
        name = f"{policy} on {instance} at T = {horizon:,}"
        warned += warn_if_heavy(name, regret[cell].values[: finished[cell]]).heavy
        if warned == _MOST_TAIL_WARNINGS:
            return


def _contents(folder: Path) -> Contents:
    if (contents := stored_in(folder.absolute())) is None:
        raise InputError(f"{folder} holds no results of qbwk sweep.")
    return contents


def _surveyed(contents: Contents) -> tuple[np.ndarray, list[Damage]]:
    """Whether each seed of each cell is finished and whole, and all damage."""
    size, damage = description.sizes(contents.labels()), contents.own_damage()
    sound = np.zeros([size[name] for name in (*layout.CELL, "seed")], bool)
    for cell in cells(contents):
        sound[cell], found = contents.survey(cell)
        damage += found
    return sound, damage


def _dataset(contents: Contents, shown: np.ndarray) -> xr.Dataset:
    small, variables = contents.labels(), {}
    size = description.sizes(small)
    for name, (dimensions, values) in small.items():
        array = np.asarray(values)
        variables[name] = xr.Variable(
            dimensions, array.astype(object) if array.dtype.kind == "U" else array
        )
    for name, extra in layout.variables(size).items():
        stored = _Variable(contents, name, shown, tuple(size[d] for d in extra))
        lazy = indexing.LazilyIndexedArray(stored)
        variables[name] = xr.Variable((*layout.CELL, "seed", *extra), lazy)
    return _Results(variables, attrs=contents.attributes)


class _Results(xr.Dataset):
    """A dataset that every engine of `to_netcdf` can write.

    NetCDF 3 reserves the name of the attribute `float`, and has no integers of 64 bits.
    """

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **keywords: Any) -> Any:
        plain = xr.Dataset(dict(self.data_vars), self.coords)
        for name, value in self.attrs.items():
            simple = isinstance(value, str | float | int | np.ndarray) or name == "seed_counts"
            plain.attrs["float_type" if name == "float" else name] = (
                value if simple else json.dumps(value)
            )
        if "horizon" in plain.coords and plain["horizon"].max() >= 2**31:
            plain = plain.assign_coords(horizon=plain["horizon"].astype(float))
        return plain.to_netcdf(*arguments, **keywords)


class _Variable(BackendArray):
    """Reads just the pieces that are asked for."""

    def __init__(
        self, contents: Contents, name: str, shown: np.ndarray, extra: tuple[int, ...]
    ) -> None:
        self.contents, self.name, self.shown = contents, name, shown
        self.shape, self.dtype = (*shown.shape, *extra), np.dtype(np.float64)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        axes = [np.atleast_1d(np.arange(n)[part]) for n, part in zip(self.shape, key, strict=True)]
        values, length = np.full([axis.size for axis in axes], np.nan), self.contents.length
        for place in itertools.product(*(range(axis.size) for axis in axes[:3])):
            i, p, h = (int(axis[at]) for axis, at in zip(axes, place, strict=False))
            rows = np.flatnonzero(self.shown[i, p, h, axes[3]])
            held = np.unique(axes[3][rows] // length)
            for run in np.split(held, np.flatnonzero(np.diff(held) > 1) + 1) if held.size else ():
                stored = self.contents.read(self.name, (i, p, h), range(run[0], run[-1] + 1))
                offsets = axes[3][rows] - run[0] * length
                inside = (offsets >= 0) & (offsets < len(stored))
                values[place][rows[inside]] = stored[np.ix_(offsets[inside], *axes[4:])]
        return values[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]

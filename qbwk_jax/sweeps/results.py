"""Reading a result store."""

import os
import warnings
from pathlib import Path

import xarray as xr

from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.sweeps import layout
from qbwk_jax.sweeps.store import require_known_format


def open_results(folder: str | os.PathLike[str], *, partial: bool = False) -> xr.Dataset:
    """The results of `sweep_grid`, over the dimensions instance, policy, horizon and seed.

    `complete` marks the cells whose every seed has run. The others read as NaN, with a warning,
    so that no mean is taken over part of a cell by accident. `partial=True` shows the seeds that
    they have.
    """
    path = Path(folder)
    if not (path / ".zmetadata").exists():
        raise InputError(f"{path} holds no results of qbwk sweep.")
    results = xr.open_dataset(path, engine="zarr", consolidated=True, chunks=None)
    require_known_format(path, results.attrs)
    for name in ("instance", "policy"):
        results[name] = results[name].values.astype(object)
    complete = results[layout.MARKER].notnull().all("seed")
    if not complete.all():
        keep = results[layout.MARKER].notnull() if partial else complete
        results = results.assign({name: results[name].where(keep) for name in layout.VARIABLES})
        if not partial:
            message = (
                f"{int((~complete).sum())} of {complete.size} cells in {path} are unfinished. Run "
                "the sweep again to finish them."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    return results.assign(complete=complete)

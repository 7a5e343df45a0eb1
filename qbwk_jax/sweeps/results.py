"""Reading a result store."""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.sweeps import layout
from qbwk_jax.sweeps.store import require_known_format


def open_results(folder: str | os.PathLike[str], *, partial: bool = False) -> xr.Dataset:
    """Open the results of `sweep_grid`.

    Args:
        folder: the store.
        partial: show every seed that has run. Without it, seeds beyond a cell's last finished
            request read as NaN, with a warning, so that no mean is taken over an accidental part.

    Returns:
        A dataset over instance, policy, horizon and seed. `complete` marks the cells whose every
        seed has run, and `finished_seeds` counts those of the largest finished request.
    """
    path = Path(folder)
    if not (path / ".zmetadata").exists():
        raise InputError(f"{path} holds no results of qbwk sweep.")
    results = xr.open_dataset(path, engine="zarr", consolidated=True, chunks=None)
    require_known_format(path, results.attrs)
    for name in ("instance", "policy"):
        results[name] = results[name].values.astype(object)
    if "decisions" not in results:  # Such a store has no run in blocks.
        results["decisions"] = results["rounds"]
    present = results[layout.MARKER].notnull()
    unbroken = present.cumprod("seed").sum("seed")
    counts = np.array([0, *layout.seed_counts(results.attrs)])
    finished = unbroken.copy(data=counts[np.searchsorted(counts, unbroken, side="right") - 1])
    complete = finished == results.sizes["seed"]
    if not complete.all():
        keep = present if partial else results["seed"] < finished
        results = results.assign({name: results[name].where(keep) for name in layout.VARIABLES})
        if not partial:
            message = (
                f"{int((~complete).sum())} of {complete.size} cells in {path} are unfinished. Run "
                "the sweep again to finish them."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    return results.assign(complete=complete, finished_seeds=finished)

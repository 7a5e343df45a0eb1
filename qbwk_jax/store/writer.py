"""Writing a result store, so that a kill at any moment loses only the chunks in flight."""

import contextlib
import errno
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.files.grids import Grid
from qbwk_jax.simulation.run import Run
from qbwk_jax.store import layout, matching
from qbwk_jax.store.contents import Contents, cells, in_short
from qbwk_jax.store.durable import UNFINISHED
from qbwk_jax.store.format_2 import Format2
from qbwk_jax.store.formats import is_store, stored_in
from qbwk_jax.store.layout import Cell, Damage
from qbwk_jax.store.legacy.corrections import CORRECTIONS
from qbwk_jax.sweeps.machine import is_one_of_several
from qbwk_jax.sweeps.versions import Versions, differences

LOCK = ".qbwk-lock"
# What notebooks and file managers leave in any folder that they show.
_STRAYS = {
    ".ipynb_checkpoints",
    ".DS_Store",
    "Thumbs.db",
    "desktop.ini",
    ".directory",
    "lost+found",
}
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


class Store:
    """An open store with one writer."""

    def __init__(self, contents: Contents, grid: Grid, programs: dict[str, str]) -> None:
        self.contents, self.grid, self.programs = contents, grid, programs
        self.outdated: dict[Cell, list[str]] = {}  # These cells must not grow.
        self.sound: dict[Cell, np.ndarray] = {}
        self.noted: list[Versions] = []

    def resume(self, recompute: bool) -> None:
        """Refuse another grid, give up what is damaged, and grow the seed axis."""
        contents, grid = self.contents, self.grid
        self.outdated = matching.outdated_cells(contents, grid)
        matching.require_same_programs(contents, self.programs)
        damage = contents.own_damage()
        for cell in cells(contents):
            self.sound[cell], found = contents.survey(cell)
            damage += found
        if damage:
            self._warn(damage, "This run restores that.")
            contents.drop([(part.cell, part.seeds) for part in damage if part.cell is not None])
        if self.outdated and (recompute or not any(self.sound[c].any() for c in self.outdated)):
            contents.drop([(cell, None) for cell in self.outdated])
            self.sound |= dict.fromkeys(self.outdated, np.zeros(0, bool))
            # From here on no old result is left, so a kill only repeats the description.
            contents.describe(
                grid, {"grid": json.dumps(layout.identity(grid)), "corrections": None}
            )
            self.outdated = {}
        attributes = contents.attributes
        counts = sorted(
            {*layout.seed_counts(attributes), max(grid.seeds, attributes["seeds"])} - {0}
        )
        changes: dict[str, Any] = {"seeds": counts[-1], "seed_counts": counts}
        corrected = not self.outdated and attributes.get("corrections") != len(CORRECTIONS)
        changes |= {"corrections": len(CORRECTIONS)} if corrected else {}
        if damage or attributes | changes != attributes:
            contents.describe(grid, changes, optima=corrected)

    def missing(self, cell: Cell, span: int) -> list[tuple[int, int]]:
        """The ranges of seeds still to run, each within one multiple of `span`."""
        if cell in self.outdated:
            return []
        absent, ranges = np.ones(self.grid.seeds, bool), []
        sound = self.sound.get(cell, absent[:0])[: absent.size]
        absent[: sound.size] = ~sound
        for start in range(0, absent.size, span):
            if (holes := np.flatnonzero(absent[start : start + span])).size:
                ranges.append((start + int(holes[0]), start + int(holes[-1]) + 1))
        return ranges

    def note(self, current: Versions) -> None:
        """Record what is about to give results, and warn if others came from something else."""
        if current in self.noted:
            return
        attributes = self.contents.attributes
        known, programs = (
            json.loads(attributes["versions"]),
            json.loads(attributes.get("programs", "{}")),
        )
        self.noted.append(current)
        if mixed := dict.fromkeys(part for other in known for part in differences(other, current)):
            warnings.warn(
                f"The results in {self.contents.folder} now mix {'; '.join(mixed)}. A seed may "
                "round differently under each, and then take another path with the same law.",
                InputWarning,
                stacklevel=2,
            )
        changes = {
            "versions": json.dumps(known + [current] * (current not in known)),
            "programs": json.dumps(programs | {matching.tracer(): self.programs}),
        }
        if attributes | changes != attributes:
            self.contents.describe(self.grid, changes)

    def write(self, cell: Cell, start: int, runs: Run) -> None:
        has_limits = any(problem._kinds for problem in self.grid.instances.values())
        if damage := self.contents.add(cell, start, layout.columns(runs, has_limits)):
            self._warn(damage, "Run the sweep again to restore that.")

    def _warn(self, damage: list[Damage], advice: str) -> None:
        warnings.warn(f"{in_short(self.contents, damage)} {advice}", InputWarning, stacklevel=3)


@contextlib.contextmanager
def opened(folder: Path, grid: Grid, programs: dict[str, str], recompute: bool) -> Iterator[Store]:
    """Create, resume or extend the store of `grid`, and hold its lock."""
    with claimed(folder, is_store(folder)):
        if (contents := stored_in(folder, writing=True)) is not None:
            store = Store(contents, grid, programs)
            store.resume(recompute)
        else:
            first = {"versions": "[]", "programs": json.dumps({matching.tracer(): programs})}
            store = Store(Format2.create(folder, grid, first), grid, programs)
        yield store


@contextlib.contextmanager
def claimed(folder: Path, is_store: bool) -> Iterator[None]:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Results need a folder.")
    names = {path.name for path in folder.iterdir()} - _STRAYS if folder.exists() else set()
    if names and LOCK not in names and not is_store:
        raise InputError(
            f"{folder} holds other files. Choose a new or empty folder for the results."
        )
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        for leftover in folder.rglob(f"*{UNFINISHED}"):
            leftover.unlink()
        yield


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if not _has_locks(folder / LOCK):
        if is_one_of_several():
            raise InputError(
                f"This sweep was started several times at once, and the file system of {folder} "
                "has no locks to keep the copies apart. Start it once, with Dask workers on the "
                "other hosts: see Clusters in docs/scaling.md."
            )
        message = (
            f"The file system of {folder} has no locks. Make sure that only one sweep writes there "
            "at a time."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        yield
        return
    # The operating system releases this lock when its process dies, so it never goes stale.
    lock = filelock.FileLock(folder / LOCK, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another sweep is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()
        # Some versions of filelock delete the file, which marks the folder as ours.
        with contextlib.suppress(OSError):
            (folder / LOCK).touch()


def _has_locks(path: Path) -> bool:
    """Without them, filelock fails or takes the mere file for a lock, by its version."""
    try:
        import fcntl
    except ImportError:
        return True
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True

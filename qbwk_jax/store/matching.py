"""Whether a store holds this grid, and which of its cells a later release has corrected."""

import collections
import itertools
import json
import warnings
from pathlib import Path

from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.files.grids import Grid
from qbwk_jax.store import layout
from qbwk_jax.store.contents import Contents
from qbwk_jax.store.layout import Cell
from qbwk_jax.store.legacy import corrections
from qbwk_jax.sweeps.versions import versions


def outdated_cells(contents: Contents, grid: Grid) -> dict[Cell, list[str]]:
    """The corrections that each cell lacks. Raises `InputError` if the grid is another one."""
    folder, attributes = contents.folder, contents.attributes
    rounded = attributes.get("float", width := versions()["float"]) != width
    known = attributes.get("corrections", 0)
    stored = json.loads(attributes["rounded_grid" if rounded else "grid"])
    wanted = json.loads(json.dumps(layout.identity(grid, rounded)))
    if known is not None and known > len(corrections.CORRECTIONS):
        raise InputError(f"{folder} has corrections that this release lacks. Upgrade qbwk-jax.")
    problems, relisted, redefaulted = list(grid.instances.values()), set(), set()
    if known == 0:  # The same words of a grid can mean corrected objects now.
        for i, (old, new) in enumerate(zip(stored["instances"], wanted["instances"], strict=False)):
            same_names = old != new and old | {"digest": new["digest"]} == new
            if same_names and corrections.is_relisted(problems[i], contents.problem(i)):
                relisted.add(i)
                wanted["instances"][i] = old
        for p, (old, entry) in enumerate(zip(stored["policies"], grid.policies, strict=False)):
            former = corrections.with_old_default(entry.policy)
            if old != wanted["policies"][p] and former is not None:
                redefaulted.add(p)
                wanted["policies"][p] = layout.policy_identity(entry._replace(policy=former))
    if different := [key for key in wanted | stored if stored.get(key) != wanted.get(key)]:
        raise InputError(
            f"{folder} holds the results of another grid: its {' and '.join(different)} differ. "
            "Only the number of seeds may change. Choose another folder."
        )
    if known in (None, len(corrections.CORRECTIONS)):
        return {}
    optima = contents.labels()["opt_per_round"][1]
    outdated: dict[Cell, list[str]] = {}
    for (i, problem), (p, entry) in itertools.product(
        enumerate(problems), enumerate(grid.policies)
    ):
        batches = [grid.batch_of(entry.policy, horizon) for horizon in grid.horizons]
        for batch in set(batches):
            cell = corrections.Stored(
                problem, entry, batch, optima[i], i in relisted, p in redefaulted
            )
            if names := corrections.missed(cell, known):
                outdated |= {(i, p, h): names for h, own in enumerate(batches) if own == batch}
    return outdated


def tracer() -> str:
    """What a traced program depends on, apart from the policy."""
    return " ".join(value for name, value in versions().items() if name not in ("numpy", "zarr"))


def require_same_programs(contents: Contents, programs: dict[str, str]) -> None:
    """Of the user's own policies. Only those that the same libraries traced can be compared."""
    stored = json.loads(contents.attributes.get("programs", "{}")).get(tracer())
    if stored is None and programs:
        warnings.warn(
            f"{contents.folder} was written with other libraries, so an edit to "
            f"{', '.join(programs)} since then would not show. If there was one, choose another "
            "folder.",
            InputWarning,
            stacklevel=3,
        )
    elif edited := [label for label, digest in programs.items() if stored.get(label) != digest]:
        raise InputError(
            f"The policy {', '.join(edited)} has been edited since {contents.folder} was written: "
            "its code, or a function or constant that it uses, now computes something else. Choose "
            "another folder, or undo the edit."
        )


def warn_about(outdated: dict[Cell, list[str]], grid: Grid, folder: Path) -> None:
    pairs: dict[str, dict[str, None]] = collections.defaultdict(dict)
    for (i, p, _), names in outdated.items():
        for name in names:
            pairs[name][f"{grid.policies[p].label} on {list(grid.instances)[i]}"] = None
    for name, touched in pairs.items():
        more = f" and {len(touched) - 5} more" if len(touched) > 5 else ""
        warnings.warn(
            f"{folder} holds results from before a correction: {name}. These were kept as they "
            f"are, and not extended: {', '.join(list(touched)[:5])}{more}. To recompute them, "
            "give --recompute (recompute=True in Python), or choose another folder.",
            InputWarning,
            stacklevel=3,
        )

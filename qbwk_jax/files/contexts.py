"""A table's contexts: which one each row has, their names and their chances."""

import collections
import json
import re
from collections.abc import Sequence

import numpy as np

from qbwk_jax.base.errors import InputError
from qbwk_jax.files import cautions
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.columns import arm_names
from qbwk_jax.files.headers import CONTEXT, Wanted
from qbwk_jax.files.numbers import read_number
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.problems.pairing import Pairing, offered, require_few_pairs

Coded = tuple[Sequence[str], np.ndarray]  # Names, and each row's index among them.
# Each one's value in every column of contexts, and each entry's index among them or -1.
Contexts = tuple[list[tuple[str, ...]], np.ndarray]
_ISO_DATE = re.compile(r"\d{4}-(\d\d|[WQ]\d+)([-T ].*)?")


def contexts_of(cells: Cells, wanted: Wanted, filled: np.ndarray) -> Contexts | None:
    """In order of first appearance. A `filled` row that lacks a value becomes a bad row."""
    layout, size = cells.layout, len(cells.lines)
    entries, columns = np.arange(size * len(layout.numbers[0])), []
    for index in layout.contexts:
        codes, names = arm_names(cells.columns[index])
        for row in np.flatnonzero(filled & (codes < 0)).tolist():
            cells.faults.setdefault(row, f"the context, '{layout.header[index]}', is missing")
        columns.append((codes[entries % size], names))
    if wanted.slot == CONTEXT:
        columns.append((entries // size, layout.groups or []))
    if not columns:
        return None
    joint = np.zeros_like(entries)
    for codes, names in columns:
        _, firsts, joint = np.unique(joint * (len(names) + 1) + codes + 1, True, True)
    known = np.min([codes[firsts] for codes, _ in columns], axis=0) >= 0
    ordered = np.sort(firsts[known])
    places = np.where(known, np.searchsorted(ordered, firsts), -1)[joint]
    return [tuple(names[codes[row]] for codes, names in columns) for row in ordered], places


def named(contexts: Sequence[tuple[str, ...]]) -> list[str]:
    """Values are quoted where two contexts would otherwise get one name."""
    names = [" / ".join(values) for values in contexts]
    uses = collections.Counter(names)
    return [
        name if uses[name] == 1 else " / ".join(json.dumps(x, ensure_ascii=False) for x in values)
        for name, values in zip(names, contexts, strict=True)
    ]


def paired(
    where: str, wanted: Wanted, contexts: Coded, arms: Coded, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's pair, each context's share of the pulls, and the pairs that are offered."""
    shape = len(contexts[0]), len(arms[0])
    columns = "".join(f", column '{name}'" for name in wanted.contexts)
    require_few_pairs(*shape, f"{where}{columns}: ")
    cautions.warn_about_names(where, contexts[0], "context")
    pairs = contexts[1] * shape[1] + arms[1]
    pulls = np.bincount(pairs, trials, minlength=shape[0] * shape[1])
    available = offered(pulls, contexts[0], arms[0], f"{where}: ")
    return pairs, pulls.reshape(shape).sum(axis=1) / pulls.sum(), available


def in_phases(
    where: str, phases: Coded, arms: Coded, trials: np.ndarray
) -> tuple[np.ndarray, Pairing]:
    """Each row's pair. Numbers and ISO dates rise, and other phases keep their order."""
    (names, places), order = phases, list(range(len(phases[0])))
    numbers = [read_number(name)[0] for name in names]
    if not np.isnan(numbers).any():
        order.sort(key=numbers.__getitem__)
    elif all(_ISO_DATE.fullmatch(name) for name in names):
        order.sort(key=lambda at: [int(part) for part in re.findall(r"\d+", names[at])])
    names, count = [names[index] for index in order], len(arms[0])
    require_few_pairs(len(names), count, f"{where}, with each phase as a context: ")
    cautions.warn_about_names(where, names, "phase")
    pairs = np.argsort(order)[places] * count + arms[1]
    pulls = np.bincount(pairs, trials, minlength=len(names) * count).reshape(-1, count)
    for phase, arm in np.argwhere(pulls == 0):
        raise InputError(
            f"{where}: the arm '{arms[0][arm]}' has no row in the phase '{names[phase]}'. A policy "
            "cannot know the phase, so every arm needs rows in each. Use longer phases."
        )
    return pairs, Pairing(as_float(pulls.sum(axis=1) / pulls.sum()), names)

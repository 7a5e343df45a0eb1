"""A problem from tables: long or wide, of pulls or of totals, in one file or several."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError
from qbwk_jax.files import cautions, propensities
from qbwk_jax.files.bad_rows import Entries, usable, with_blanks
from qbwk_jax.files.cells import Cells, require_size
from qbwk_jax.files.columns import arm_names, number_columns
from qbwk_jax.files.contexts import Contexts, contexts_of, in_phases, named, paired
from qbwk_jax.files.headers import ARM, CONTEXT, SLOT, Wanted
from qbwk_jax.files.held_out import with_held_out
from qbwk_jax.files.layouts import wide_advice
from qbwk_jax.files.row_names import without_row_names
from qbwk_jax.files.summary_rows import summary_rows
from qbwk_jax.files.tables import may_hold_sheets, read_tables
from qbwk_jax.files.totals import Rows, pooled
from qbwk_jax.problems.kinds import SOFT
from qbwk_jax.problems.problem import Problem, assemble, relabelled, with_effective_rows
from qbwk_jax.problems.weighting import effective_rows, inverse_weights

Source = Path | pd.DataFrame
Name = TypeVar("Name")
NEEDS_COLUMNS = (
    "A log needs --arm COLUMN and --reward COLUMN, and --budget COLUMN=AMOUNT for each resource. "
    "If it has a column for each arm, leave out --arm and put {arm} where the names stand, as in "
    "--reward 'score_{arm}'. A problem file must end in .toml."
)


class Reading(NamedTuple):
    """How to read each file."""

    wanted: Wanted
    has_trials: bool  # They are the last of the wanted numbers.
    has_propensity: bool  # It comes after the costs.
    skip_bad_rows: bool
    decimal: str | None
    encoding: str | None
    sheet: str | None
    blank: float | None
    means: frozenset[int]  # Of the wanted numbers, those that are said to be a row's mean.
    totals: frozenset[int]  # And those that are said to be its total.
    kinds: Sequence[str] = ()  # Of each cost's limit.
    phased: bool = False  # The column of contexts holds phases.


class _Part(NamedTuple):
    """The usable rows of one file."""

    where: str
    names: list[str]
    codes: np.ndarray
    values: np.ndarray
    advice: str  # For when its arms have few rows.
    contexts: Contexts | None
    propensity: np.ndarray | None


def read_logs(sources: Sequence[Source], reading: Reading, budget: Mapping[str, float]) -> Problem:
    wanted, currencies = reading.wanted, dict[int, tuple[str, str]]()
    parts = [_read(cells, reading, name, currencies) for cells, name in _tables(sources, reading)]
    where = parts[0].where + (f" and {len(parts) - 1} more" if len(parts) > 1 else "")
    arms, codes = _merged([(part.names, part.codes) for part in parts])
    if len(arms) > limits.ARMS:
        raise InputError(
            f"{where}: the column '{wanted.arm}' has {len(arms):,} different arms, and the limit "
            f"is {limits.ARMS:,}.{parts[0].advice}"
        )
    values = np.concatenate([part.values for part in parts], axis=1)
    require_size(codes.size, where)
    trials = values[-1] if reading.has_trials else np.ones(codes.size)
    if wanted.slot != CONTEXT or reading.has_trials:
        cautions.warn_about_few_rows(where, arms, np.bincount(codes, trials), parts[0].advice)
    cautions.warn_about_names(where, arms)
    reward, *costs = [_label(name) for name in wanted.numbers[: 1 + len(budget)]]
    # The horizon's own row is called "time".
    resources = [f"{name} (column)" if name == "time" else name or "cost" for name in costs]
    rates, reward = list(budget.values()), reward or "reward"
    names: dict[str, Any] = {"arms": arms, "resources": resources, "limits": list(reading.kinds)}
    contexts: list[str] = []
    pairs, places, propensity, phases = codes, None, None, None
    if reading.has_propensity:
        propensity = np.concatenate([p.propensity for p in parts if p.propensity is not None])
    if parts[0].contexts is not None:
        spellings, places = _merged([part.contexts for part in parts if part.contexts])
        contexts = named(spellings)
    if places is not None and reading.phased:  # Each pair is read as an arm.
        pairs, phases = in_phases(where, (contexts, places), (arms, codes), trials)
        codes, places = pairs, None
        names["arms"] = [f"{arm} in phase {n + 1}" for n in range(len(contexts)) for arm in arms]
    if places is not None:
        pairs, chances, available = paired(where, wanted, (contexts, places), (arms, codes), trials)
        names |= {"contexts": contexts, "context_chances": chances, "available": available}
        # One pull without reward or cost stands for each pair that is not offered.
        pairs, more = np.append(pairs, np.flatnonzero(~available)), (0, (~available).sum())
        (places, codes), values = np.divmod(pairs, len(arms)), np.pad(values, ((0, 0), more))
        trials = np.pad(trials, more, constant_values=1)
        propensity = None if propensity is None else np.pad(propensity, more, constant_values=1)
    weights = np.ones(codes.size) if propensity is None else inverse_weights(propensity, pairs)
    pulls, effective = np.bincount(pairs, trials), effective_rows(weights, pairs, trials)
    of_means = wanted.slot == CONTEXT and not reading.has_trials and bool(pulls.max() == 1)
    if of_means:
        cautions.warn_about_means(where, reward, values[0])
    if reading.has_trials or of_means:
        outcomes = values[: 1 + len(budget)]
        rows = Rows(pairs, outcomes, trials, weights, reading.means, [0] if of_means else [])
        problem = pooled(where, [reward, *resources], rows, rates, names)
        if propensity is not None:
            problem = with_effective_rows(problem, effective, pulls)
    else:
        names |= {"context": places, "propensity": propensity}
        problem = Problem.log(codes, values[0], values[1:], rates, **names)
    if places is not None and not of_means:
        problem = with_held_out(where, problem, effective)
    if phases is not None:
        given = problem.outcomes, rates, arms, resources, problem._signed, phases, problem._kinds
        problem = relabelled(assemble(*given, True), effective_rows=problem.labels.effective_rows)
    return relabelled(problem, reward=reward)


def _merged(parts: Sequence[tuple[list[Name], np.ndarray]]) -> tuple[list[Name], np.ndarray]:
    """The names in all files, and each row's code among them."""
    names = list(dict.fromkeys(name for own, _ in parts for name in own))
    index = {name: code for code, name in enumerate(names)}
    return names, np.concatenate([np.array([index[n] for n in own])[codes] for own, codes in parts])


def _tables(sources: Sequence[Source], reading: Reading) -> Iterator[tuple[Cells, str | None]]:
    """One file at a time, with the arm's name where a whole file or sheet is one arm."""
    wanted, alone = reading.wanted, len(sources) == 1
    if not wanted.names_arms and alone and not may_hold_sheets(sources[0]):
        raise InputError(NEEDS_COLUMNS)
    stems = [None] * len(sources) if wanted.names_arms else _file_names(sources)
    for source, stem in zip(sources, stems, strict=True):
        tables = read_tables(source, wanted, reading.encoding, reading.sheet)
        if len(tables) > 1:
            yield from ((t, t.sheet if alone else f"{stem}/{t.sheet}") for t in tables)
        elif alone and not wanted.names_arms:
            raise InputError(NEEDS_COLUMNS)
        else:
            yield tables[0], stem


def _label(column: str) -> str:
    return SLOT.sub("", column).strip(" _-.:|/()[]") if SLOT.search(column) else column


def _file_names(sources: Sequence[Source]) -> list[str]:
    """Their stems, with as much of their folders as tells them apart."""
    paths = [source.absolute() for source in sources if isinstance(source, Path)]
    if len(paths) < len(sources):
        raise InputError("Several DataFrames need `arm`, since they have no names of their own.")
    bare = [path.with_name(Path(path.name.removesuffix(".gz")).stem) for path in paths]
    for names in ([path.name for path in bare], bare, paths):
        if len(set(names)) == len(paths):
            break
    top = os.path.commonpath([path.parent for path in paths])
    return [name if isinstance(name, str) else name.relative_to(top).as_posix() for name in names]


def _read(
    cells: Cells, reading: Reading, name: str | None, currencies: dict[int, tuple[str, str]]
) -> _Part:
    if not (size := len(cells.lines)):
        raise InputError(f"{cells.where} has a header but no rows.")
    wanted, has_trials = reading.wanted, reading.has_trials
    if wanted.slot and {name for name in wanted.numbers if wanted.slot in name} == {wanted.slot}:
        cells = without_row_names(cells, wanted.numbers.index(wanted.slot), wanted.slot)
    values, chances = number_columns(cells, reading.decimal, currencies, has_trials), None
    if reading.has_propensity:
        chances = values[number := len(values) - 1 - has_trials]
        cells, values, column = propensities.taken_out(cells, values, number)
    elif wanted.slot is None:
        propensities.warn_if_unused(cells)
    layout, own_codes = cells.layout, None
    if layout.names is not None:
        own_codes, names = arm_names(cells.columns[layout.names])
        codes = np.resize(own_codes, values.shape[1])
    elif wanted.slot == ARM:
        names, codes = list(layout.groups or ()), np.arange(values.shape[1]) // size
    else:
        names, codes = [str(name)], np.zeros(values.shape[1], int)
    by_column, headers = values.reshape(-1, size), cells.repeated_headers() + cells.closing_fence()
    by_column[:, headers] = np.nan
    data = ~summary_rows(cells, own_codes, names, by_column)
    data[headers] = False
    filled = data & ~np.isnan(by_column).all(axis=0)
    contexts = contexts_of(cells, wanted, filled)
    if chances is not None:
        pulled = data & np.nan_to_num(values).any(axis=0) if has_trials else data & (codes >= 0)
        propensities.note_impossible(cells, column, chances, pulled)
    signed = [0, *(number for number, kind in enumerate(reading.kinds, 1) if kind in SOFT)]
    entries = Entries(cells, codes, names, values, has_trials, signed)
    data = np.resize(data, codes.size)
    if reading.blank is not None:
        entries = with_blanks(entries, data, reading.blank)
    keep = usable(entries, data, reading.skip_bad_rows)
    if contexts is not None:  # Without a context, even `--blank` does not make a row.
        keep &= contexts[1] >= 0
        seen, places = np.unique(contexts[1][keep], return_inverse=True)
        contexts = [contexts[0][code] for code in seen], places
    if not keep.any():
        raise InputError(f"{cells.where} has no row with any trials.")
    if has_trials and not reading.skip_bad_rows:
        for code in np.setdiff1d(codes[data & (codes >= 0)], codes[keep])[:5]:
            cautions.warn(f"{cells.where}: '{names[code]}' has no trials, so it is not an arm.")
    used, codes = np.unique(codes[keep], return_inverse=True)
    values, advice = entries.values[:, keep], ""
    if has_trials:
        cautions.warn_about_late_totals(cells, np.flatnonzero(keep)[values[-1] == 0])
        cautions.warn_about_rates(cells, values[:, values[-1] > 0], reading.means | reading.totals)
    else:
        cautions.warn_about_totals(cells)
        cautions.warn_about_outliers(cells, values, np.flatnonzero(keep))
    if used.size == codes.size and not has_trials:
        advice = wide_advice(layout.header, wanted.numbers[0]) or (
            " If each row holds the totals of many pulls, give --trials COLUMN."
        )
    arms, propensity = [names[code] for code in used], None if chances is None else chances[keep]
    return _Part(cells.where, arms, codes, values, advice, contexts, propensity)

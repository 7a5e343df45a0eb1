"""Which columns of a header hold what: in a long table, or in a wide one with some for each arm."""

import re
from collections.abc import Sequence

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.files.headers import ARM, Layout, Row, Wanted, arms_in, position, repeated, spelled

_SEPARATORS = r"[\s_\-.:|/]"


def layout_of(row: Row, wanted: Wanted, where: str) -> Layout:
    header = spelled(row)
    contexts = None if wanted.context is None else position(header, wanted.context, where)
    layout = (
        _wide(header, wanted.numbers, contexts, where)
        if wanted.wide
        else _long(header, wanted, where)
    )
    if contexts is not None and contexts in [layout.names, *(own[0] for own in layout.numbers)]:
        raise InputError(
            f"{where}: the column '{header[contexts]}' cannot be the context too. A context is "
            "what is known before the arm is chosen."
        )
    return layout._replace(contexts=contexts)


def _long(header: list[str], wanted: Wanted, where: str) -> Layout:
    try:
        names = None if wanted.arm is None else position(header, wanted.arm, where)
        return Layout(header, names, [[position(header, name, where)] for name in wanted.numbers])
    except InputError as error:
        raise InputError(f"{error}{wide_advice(header, wanted.numbers[0])}") from None


def wide_advice(header: Sequence[str], reward: str) -> str:
    """If several columns share the reward's name, or a part of it."""
    parts = re.split(_SEPARATORS, reward)
    stems = [reward, parts[0], parts[-1]]
    for stem in filter(None, map(re.escape, stems)):
        for shape, form in (
            (f"({stem}{_SEPARATORS}).+", "{}{}"),
            (f".+({_SEPARATORS}{stem})", "{1}{0}"),
        ):
            found = [match[1] for cell in header if (match := re.fullmatch(shape, cell, re.I))]
            if len(found) > 1:
                return (
                    " If the table has a column for each arm, leave out --arm and give --reward "
                    f"'{form.format(found[0], ARM)}'."
                )
    return ""


def _wide(header: list[str], patterns: Sequence[str], contexts: int | None, where: str) -> Layout:
    shared = {name: position(header, name, where) for name in patterns if ARM not in name}
    taken, spellings = {*shared.values(), contexts}, dict[str, str]()
    columns: dict[str, dict[str, int]] = {}
    # A column belongs to the longest pattern that it matches: `cost_a` is no arm of `{arm}`.
    for pattern in sorted(dict.fromkeys(p for p in patterns if ARM in p), key=len, reverse=True):
        own = columns[pattern] = {}
        matches = [match for match in arms_in(header, pattern) if match[1] not in taken]
        for arm, index in matches:
            if pattern != ARM or len(columns) == 1:
                spellings.setdefault(arm.casefold(), arm)
            if own.setdefault(arm.casefold(), index) != index and arm.casefold() in spellings:
                raise repeated(where, own[arm.casefold()], index, header[index])
            taken.add(index)
        if not own:
            raise InputError(
                f"{where} has no column of the form '{pattern}'. It has: "
                f"{', '.join(list(filter(None, header))[:20])}."
            )
    whole_number(f"{where}: the number of arms", len(spellings), 1, limits.ARMS)
    for pattern, own in columns.items():
        if lacking := [arm for key, arm in spellings.items() if key not in own]:
            raise InputError(
                f"{where} has no column '{pattern.replace(ARM, lacking[0])}', though other "
                f"columns make '{lacking[0]}' an arm. Add it, or rename those."
            )
    leading = columns[next(name for name in patterns if ARM in name)]
    spellings = {key: spellings[key] for key in sorted(spellings, key=leading.__getitem__)}
    numbers = [
        [shared[name] if name in shared else columns[name][key] for key in spellings]
        for name in patterns
    ]
    return Layout(header, None, numbers, list(spellings.values()))

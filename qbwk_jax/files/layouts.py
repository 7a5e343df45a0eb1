"""Which columns of a header hold what: in a long table, or in a wide one with groups of them."""

import re
from collections.abc import Sequence

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.files.cautions import one
from qbwk_jax.files.headers import (
    ARM,
    Layout,
    Row,
    Wanted,
    groups_in,
    position,
    repeated,
    spelled,
)

_SEPARATORS = r"[\s_\-.:|/]"


def layout_of(row: Row, wanted: Wanted, where: str) -> Layout:
    header = spelled(row)
    contexts = tuple(position(header, name, where) for name in wanted.contexts)
    if wanted.slot is None:
        layout = _long(header, wanted, where)
    else:
        names = None if wanted.arm is None else position(header, wanted.arm, where)
        layout = _wide(Layout(header, names, [], None, contexts), wanted, where)
    for index in contexts:
        if contexts.count(index) > 1:
            raise InputError(f"{where}: the column '{header[index]}' is given twice as a context.")
        if index in [layout.names, *(own[0] for own in layout.numbers)]:
            raise InputError(
                f"{where}: the column '{header[index]}' cannot be the context too. A context is "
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


def _wide(worded: Layout, wanted: Wanted, where: str) -> Layout:
    header, patterns, slot = worded.header, wanted.numbers, wanted.slot or ARM
    kind, most = ("arm", limits.ARMS) if slot == ARM else ("context", limits.CONTEXTS)
    shared = {name: position(header, name, where) for name in patterns if slot not in name}
    taken, spellings = {*shared.values(), *worded.worded}, dict[str, str]()
    columns: dict[str, dict[str, int]] = {}
    # A column belongs to the longest pattern that it matches: `cost_a` is no arm of `{arm}`.
    for pattern in sorted(dict.fromkeys(p for p in patterns if slot in p), key=len, reverse=True):
        own = columns[pattern] = {}
        matches = [match for match in groups_in(header, pattern) if match[1] not in taken]
        for group, index in matches:
            if pattern != slot or len(columns) == 1:
                spellings.setdefault(group.casefold(), group)
            if own.setdefault(group.casefold(), index) != index and group.casefold() in spellings:
                raise repeated(where, own[group.casefold()], index, header[index])
            taken.add(index)
        if not own:
            raise InputError(
                f"{where} has no column of the form '{pattern}'. It has: "
                f"{', '.join(list(filter(None, header))[:20])}."
            )
    whole_number(f"{where}: the number of {kind}s", len(spellings), 1, most)
    for pattern, own in columns.items():
        if lacking := [group for key, group in spellings.items() if key not in own]:
            raise InputError(
                f"{where} has no column '{pattern.replace(slot, lacking[0])}', though other "
                f"columns make '{lacking[0]}' {one(kind)}. Add it, or rename those."
            )
    leading = columns[next(name for name in patterns if slot in name)]
    spellings = {key: spellings[key] for key in sorted(spellings, key=leading.__getitem__)}
    numbers = [
        [shared[name] if name in shared else columns[name][key] for key in spellings]
        for name in patterns
    ]
    return worded._replace(numbers=numbers, groups=list(spellings.values()))

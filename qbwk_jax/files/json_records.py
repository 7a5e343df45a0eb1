"""Tables in JSON Lines, or as a JSON array of records."""

import array
import json
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cells import Cells, require_size
from qbwk_jax.files.headers import plain, positions
from qbwk_jax.files.text import split_lines


def from_json(text: str, wanted: Sequence[str], where: str) -> Cells:
    """JSON Lines, or one array of records. Decimals keep the spelling of an arm such as 39.90."""
    require_size(text.count("\n") - 1, where)
    decoder, is_array = json.JSONDecoder(parse_float=Decimal), text.lstrip().startswith("[")
    lines = array.array("l")
    cells = Cells(where, [[] for _ in wanted], lines, "record" if is_array else "line")

    def records() -> Iterator[tuple[int, Any]]:
        for number, line in enumerate([text] if is_array else split_lines(text), 1):
            try:
                if is_array:
                    yield from enumerate(decoder.decode(line), 1)
                elif stripped := line.strip():
                    record, end = decoder.raw_decode(stripped)
                    yield number, record if end == len(stripped) else None
            except (ValueError, RecursionError) as error:
                if is_array:
                    raise InputError(f"{where} is not valid JSON: {error}.") from None
                yield number, None

    seen: dict[str, None] = {}
    keys_of: dict[tuple[str, ...], list[str | None]] = {}
    for number, record in records():
        if not isinstance(record, dict):
            cells.faults[len(lines)], record = "it is not one JSON object", {}  # noqa: PLW2901
        if (keys := keys_of.get(names := tuple(record))) is None:
            seen.update(dict.fromkeys(names))
            present = {plain(name) for name in names}
            keys = keys_of[names] = [
                names[positions(names, [w], where)[0]] if plain(w) in present else None
                for w in wanted
            ]
        lines.append(number)
        cells.columns[0].append(record.get(keys[0]))
        for column, key in zip(cells.columns[1:], keys[1:], strict=True):
            value = record.get(key)
            column.append(float(value) if type(value) is Decimal else value)
    if seen or not cells.faults:
        positions(list({plain(name): name for name in seen}.values()), wanted, where)
    return cells

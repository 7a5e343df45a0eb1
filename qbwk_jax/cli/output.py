"""Results on standard output."""

import json
import math
import sys
from collections.abc import Iterable
from typing import Any

from rich.console import Console, RenderableType


def show(record: dict[str, Any], tables: Iterable[RenderableType], as_json: bool) -> None:
    if as_json:
        print(json.dumps(_finite(record), indent=2, allow_nan=False))
        return
    # A pipe has no width, and folding its lines at 80 would only break names.
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
    for item in tables:
        console.print(item)


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity; both become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

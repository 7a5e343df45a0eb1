"""A command that refuses two values for an option that takes one. Click would keep the last."""

import collections
import contextlib
from typing import Any

import typer
from typer.core import TyperCommand

from qbwk_jax.sweeps.progress import say


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        parser = self.make_parser(ctx)
        for option, uses in collections.Counter(parser.parse_args(list(args))[2]).items():
            if uses == 1 or option.multiple:
                continue
            values: dict[object, None] = {}
            for end in range(len(args)):
                with contextlib.suppress(Exception):  # These words may end before a value.
                    values[parser.parse_args(args[: end + 1])[0][option.name]] = None
            if len(values) > 1:
                shown = " and ".join(f"'{value}'" for value in values)
                say(f"Error: {option.opts[0]} takes one value, but it was given {shown}.")
                raise typer.Exit(2)
        return super().parse_args(ctx, args)

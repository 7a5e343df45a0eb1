"""The manual's worked examples, as objects."""

import functools
import re
import sys
import types

from experiments.report import DOCS


def source(page: str) -> str:
    """The first block of Python on a page, which holds its definitions."""
    text = (DOCS / f"{page}.md").read_text("utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)[0]


@functools.cache
def example(page: str) -> types.ModuleType:
    module = sys.modules[page] = types.ModuleType(page)
    exec(compile(source(page), f"{page}.md", "exec"), vars(module))
    return module

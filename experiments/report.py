"""Where an experiment's tables and figures go."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from matplotlib.figure import Figure

from qbwk_jax.reports.drawing import save

DOCS = Path(__file__).parents[1] / "docs"
Size = TypeVar("Size")


@dataclasses.dataclass(frozen=True)
class Report:
    docs: Path
    quick: bool
    save_as: str | None = None  # A further format for the figures, in the working directory.

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def figure(self, name: str, figure: Figure) -> None:
        save(figure, self.docs / "figures" / f"{name}.png")
        if self.save_as:
            save(figure, f"{name}.{self.save_as}")

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self.text(name, "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))

    def text(self, name: str, text: str) -> None:
        """Replace what stands between `<!-- name -->` and `<!-- /name -->` in the docs."""
        print(f"{name}\n{text}\n", flush=True)
        opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
        for page in self.docs.glob("*.md"):
            parts = re.split(f"{opening}.*{closing}", page.read_text("utf-8"), flags=re.DOTALL)
            if len(parts) == 2:
                page.write_text(f"{opening}\n{text}\n{closing}".join(parts), "utf-8")
                return
        raise LookupError(f"No page in {self.docs} has a place for {opening}.")

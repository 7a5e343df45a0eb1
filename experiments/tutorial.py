"""Run the tutorial's blocks as a reader would, and put their output under them."""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from experiments.report import DOCS, Report


def play(folder: Path) -> tuple[list[str], dict[str, Any]]:
    """What each block prints, and the names that they leave. Their files go into `folder`."""
    page, outputs, names = (DOCS / "tutorial.md").read_text("utf-8"), [], dict[str, Any]()
    with contextlib.chdir(folder):
        for language, block in re.findall(r"^```(csv|python)\n(.*?)^```", page, re.S | re.M):
            if language == "csv":
                Path("shop.csv").write_text(block, "utf-8")
                continue
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(block, "tutorial.md", "exec"), names)
            outputs.append(printed.getvalue())
    return outputs, names


def run(report: Report) -> None:
    if report.quick:  # The slow tests run it whole.
        return
    with tempfile.TemporaryDirectory() as folder:
        for number, output in enumerate(play(Path(folder))[0], 1):
            report.text(f"tutorial-{number}", f"```text\n{output}```")
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, report.docs / "figures" / f"tutorial-{figure.name}")

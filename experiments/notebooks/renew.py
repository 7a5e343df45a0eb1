"""Give every notebook the current first cell, run it in an empty folder, and save its output."""

import base64
import io
import re
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

from experiments.report import Report

FOLDER = Path(__file__).parent
PATHS = sorted(FOLDER.glob("*.ipynb"))


def first_cell() -> str:
    return (FOLDER / "first_cell.py").read_text("utf-8").strip()


def execute(notebook: nbformat.NotebookNode) -> None:
    with tempfile.TemporaryDirectory() as folder:
        place = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=900, record_timing=False, resources=place).execute()


def _with_fewer_colours(png: str) -> str:
    """A plot needs no more than 64, and then takes a quarter of the space."""
    image, packed = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    image.convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(packed, "png", optimize=True)
    return base64.b64encode(packed.getvalue()).decode()


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Text loses its terminal colours, and a warning the name of the kernel's temporary file."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = _with_fewer_colours(output.data["image/png"])
        if "text" in output:
            output.text = re.sub(r"\x1b\[[\d;]*m|\S*ipykernel_\S+ ", "", output.text)


def run(report: Report) -> None:
    for path in report.size(PATHS, []):  # The slow tests run them all.
        notebook, began = nbformat.read(path, as_version=4), time.perf_counter()
        next(cell for cell in notebook.cells if cell.cell_type == "code").source = first_cell()
        execute(notebook)
        tidy(notebook)
        nbformat.write(notebook, path)
        print(f"{path.name} ran in {time.perf_counter() - began:.0f} s", flush=True)

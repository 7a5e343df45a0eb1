"""Run the notebooks' first cell where the library is missing, with a stand-in for Colab's upload.

CI calls this in a fresh environment, with the path of a wheel or an archive.
"""

import importlib.metadata
import importlib.util
import runpy
import shutil
import sys
import types
from pathlib import Path


def upload():
    return {Path(shutil.copy(sys.argv[1], ".")).name: b""}


assert importlib.util.find_spec("qbwk_jax") is None
before = importlib.metadata.version("jax")
sys.modules["google.colab"] = types.SimpleNamespace(files=types.SimpleNamespace(upload=upload))
runpy.run_path(str(Path(__file__).parents[2] / "experiments/notebooks/first_cell.py"))
assert importlib.util.find_spec("qbwk_jax") is not None
assert importlib.metadata.version("jax") == before

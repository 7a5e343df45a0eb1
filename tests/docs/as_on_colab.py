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

import numpy as np
import pandas as pd


def upload():
    """As the second upload of a file."""
    given = Path(sys.argv[1])
    return {Path(shutil.copy(given, f"{given.stem} (1){given.suffix}")).name: b""}


assert importlib.util.find_spec("qbwk_jax") is None
before = {"jax": importlib.metadata.version("jax"), "numpy": np.__version__}
before["pandas"] = pd.__version__
sys.modules["google.colab"] = types.SimpleNamespace(files=types.SimpleNamespace(upload=upload))
runpy.run_path(str(Path(__file__).parents[2] / "experiments/notebooks/first_cell.py"))
del sys.modules["google.colab"]  # JAX would look for more in it.
assert {name: importlib.metadata.version(name) for name in before} == before
qb = importlib.import_module("qbwk_jax")
assert qb.sweep(qb.load("pricing"), qb.policy("ucb"), 10, 2).regret.shape == (2,)
importlib.import_module("xarray")

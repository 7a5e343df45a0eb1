# This cell installs qbwk-jax, unless it is there already.
import importlib.metadata
import importlib.util
import subprocess
import sys
from pathlib import Path

# Anything that pip can install: a wheel, an archive, a clone's folder, or "git+" and an address.
ADDRESS = ""  # @param {type:"string"}


def uploaded() -> str:
    try:
        from google.colab import files
    except ImportError:
        raise RuntimeError("Run `pip install .` in a clone, or set ADDRESS above.") from None
    print("Upload qbwk-jax as one file. In a clone, either of these commands makes it:")
    print("    pip wheel --no-deps .\n    git archive -o qbwk-jax.zip HEAD")
    names = [name for name in files.upload() if name.endswith((".whl", ".zip", ".tar.gz"))]
    if len(names) != 1:
        raise RuntimeError("Run this cell again, and upload one .whl, .zip or .tar.gz file.")
    return str(Path(names[0]).resolve())


def install(source: str) -> None:
    pip = [sys.executable, "-m", "pip", "install", "--quiet", source]
    # Colab's own JAX is built for its devices, so it is kept if it is new enough.
    present = [name for name in ("jax", "jaxlib") if importlib.util.find_spec(name)]
    pins = [f"{name}=={importlib.metadata.version(name)}" for name in present]
    if subprocess.run(pip + pins, check=False).returncode:
        print("That failed with the JAX that is here, so pip may now upgrade it.")
        subprocess.run(pip, check=True)
        print("For a GPU or a TPU, now also upgrade 'jax[cuda12]' or 'jax[tpu]', and restart.")
    importlib.invalidate_caches()


if importlib.util.find_spec("qbwk_jax") is None:
    install(ADDRESS or uploaded())

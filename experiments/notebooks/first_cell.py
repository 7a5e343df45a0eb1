# This cell installs qbwk-jax, unless it is there already.
import importlib.metadata
import importlib.util
import re
import shutil
import subprocess
import sys
import tempfile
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
    # Colab numbers a second upload of one file, and pip refuses such a name.
    names = {name: re.sub(r" ?\(\d+\)", "", Path(name).name) for name in files.upload()}
    names = {name: own for name, own in names.items() if own.endswith((".whl", ".zip", ".tar.gz"))}
    if len(names) != 1:
        raise RuntimeError("Run this cell again, and upload one .whl, .zip or .tar.gz file.")
    ((name, own),) = names.items()
    return str(shutil.copy(name, Path(tempfile.mkdtemp(), own)))


def install(source: str) -> None:
    # What is loaded cannot be replaced under this kernel, and Colab's JAX is built for its devices.
    owners = importlib.metadata.packages_distributions()
    kept = {own for name in ("jax", "jaxlib", *sys.modules) for own in owners.get(name, ())}
    pins = Path(tempfile.mkdtemp(), "pins.txt")
    pins.write_text("".join(f"{own}=={importlib.metadata.version(own)}\n" for own in kept if own))
    pip = [sys.executable, "-m", "pip", "install", "--quiet", source]
    if subprocess.run([*pip, "--constraint", str(pins)], check=False).returncode:
        print("That failed with the versions that are here, so pip may now upgrade them.")
        subprocess.run(pip, check=True)
        raise RuntimeError(
            "qbwk-jax is installed, with newer libraries. Restart the runtime, and run this cell "
            "again. For a GPU or a TPU, first upgrade 'jax[cuda12]' or 'jax[tpu]'."
        )
    importlib.invalidate_caches()


if importlib.util.find_spec("qbwk_jax") is None:
    install(ADDRESS or uploaded())

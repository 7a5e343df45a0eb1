"""JAX's persistent compilation cache, which spares the next process."""

import os
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache


def enable_cache() -> None:
    """Use the user's cache folder, unless JAX has one already. An empty QBWK_CACHE turns it off."""
    folder = os.environ.get("QBWK_CACHE", str(platformdirs.user_cache_path("qbwk-jax")))
    if not folder or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # A read-only home costs only compilation time.
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
        compilation_cache.reset_cache()  # JAX reads the folder only once, at its first compilation.

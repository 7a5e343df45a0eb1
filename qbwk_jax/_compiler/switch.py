"""Which program is built: that of a CPU, a GPU or a TPU, or plain JAX."""

import contextlib
import os

import jax

from qbwk_jax.base.errors import unknown_name
from qbwk_jax.base.settings import chosen_platform, is_eager

_TARGETS = ("plain", "cpu", "gpu", "tpu")
# JAX keeps its traces apart by this, so a program of one target is never reused for another.
_override = jax.make_user_context(None)


def target() -> str:
    """What QBWK_PROGRAM names, or else the platform that JAX will run on."""
    if is_eager():
        return "plain"
    name = _override.value or os.environ.get("QBWK_PROGRAM", "").strip().lower()
    if name and name not in _TARGETS:
        raise unknown_name("program", name, _TARGETS, "QBWK_PROGRAM")
    # Another maker's device is most like a GPU.
    return name or (chosen_platform() if chosen_platform() in _TARGETS else "gpu")


def targeting(name: str) -> contextlib.AbstractContextManager[None]:
    """Inside, this thread builds the program of that target."""
    return _override(name)

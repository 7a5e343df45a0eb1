"""A policy's or an environment's state in a file, so that a live loop survives a restart."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax.base.errors import InputError, concrete
from qbwk_jax.store import durable

State = TypeVar("State")
FORMAT_VERSION = 1
_INDEX = "qbwk_state"


def save_state(path: str | os.PathLike[str], state: Any) -> None:
    """Write a state to a file. A crash while it is written leaves the last one whole.

    Args:
        path: the file, which is replaced. It is a NumPy archive, and holds no code.
        state: any pytree of arrays, such as a policy's state or a tuple of several.
    """
    names, arrays = _numbers_of(state)
    index, content = json.dumps({"format": FORMAT_VERSION, "names": names}), io.BytesIO()
    named: dict[str, Any] = {_INDEX: np.array(index)}
    np.savez(content, *arrays, **named)
    durable.write(Path(path).parent, {Path(path).name: content.getvalue()})


def load_state(path: str | os.PathLike[str], like: State) -> State:
    """Read a state that `save_state` wrote.

    Args:
        path: the file.
        like: a state of the same kind, such as `policy.init(setting)`. None of its numbers is kept.

    Returns:
        The saved state.
    """
    names, arrays = _read(Path(path))
    wanted, examples = _numbers_of(like)
    if names != wanted:
        apart = [name for name in (*names, *wanted) if (name in names) != (name in wanted)]
        raise InputError(
            f"{path} holds the state of another policy or problem: only one of the two has "
            f"state{(apart or names)[0]}. Build `like` as the saved state was built."
        )
    for name, array, example in zip(names, arrays, examples, strict=True):
        if array.shape != example.shape or array.dtype.kind != example.dtype.kind:
            raise InputError(
                f"In {path}, state{name} is {array.dtype} of shape {array.shape}, but `like` has "
                f"{example.dtype} of shape {example.shape}. Are the arms and resources the same?"
            )
        if array.dtype.itemsize > example.dtype.itemsize:
            raise InputError(f"{path} was saved in 64 bits. Set JAX_ENABLE_X64=1 to restore it.")
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, list(map(_restored, arrays, leaves)))


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _numbers_of(state: Any) -> tuple[list[str], list[np.ndarray]]:
    names, arrays = [], []
    for place, leaf in jax.tree.leaves_with_path(state):
        names.append(jax.tree_util.keystr(place))
        if not _is_key(leaf) and concrete(leaf) is None:
            raise InputError("A state cannot be saved or restored under jit or vmap.")
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
            raise InputError(f"A state must hold only numbers, but state{names[-1]} is {leaf!r}.")
        # A Python number turns into an array in the first step under jit.
        array: Any = jnp.asarray(leaf) if type(leaf) in (bool, int, float) else leaf
        arrays.append(np.asarray(jax.random.key_data(array) if _is_key(leaf) else array))
    return names, arrays


def _restored(array: np.ndarray, like: Any) -> Any:
    if _is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(like))
    if isinstance(like, np.ndarray | np.generic):
        return array.astype(like.dtype)
    return jnp.asarray(array, jnp.asarray(like).dtype)


def _read(path: Path) -> tuple[list[str], list[np.ndarray]]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:

            def member(name: str) -> np.ndarray:
                """Read whole, so that its checksum is tested before its header is believed."""
                return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

            index = json.loads(str(member(_INDEX)))
            if index["format"] <= FORMAT_VERSION:
                return index["names"], [member(f"arr_{i}") for i in range(len(index["names"]))]
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, RuntimeError, OSError):
        raise InputError(f"{path} is damaged, or was not written by qb.save_state.") from None
    raise InputError(f"{path} was written by a later release. Upgrade qbwk-jax.")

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
from qbwk_jax.store.legacy.states import migrated

State = TypeVar("State")
FORMAT_VERSION = 2
_INDEX, _PYTHON = "qbwk_state", "python"


def save_state(path: str | os.PathLike[str], state: Any) -> None:
    """Write a state to a file. A crash while it is written leaves the last one whole.

    Args:
        path: the file, which is replaced. It is a NumPy archive, and holds no code.
        state: any pytree of arrays, such as a policy's state or a tuple of several.
    """
    names, arrays, types = _numbers_of(state)
    index = json.dumps({"format": FORMAT_VERSION, "names": names, "types": types})
    named: dict[str, Any] = {_INDEX: np.array(index)}
    # NumPy's files have no name for bfloat16 and its like, so those are kept as bytes.
    plain = (x if x.dtype.isbuiltin == 1 else x.view(f"V{x.itemsize}") for x in arrays)
    np.savez(content := io.BytesIO(), *plain, **named)
    durable.write(Path(path).parent, {Path(path).name: content.getvalue()})


def load_state(path: str | os.PathLike[str], like: State) -> State:
    """Read a state that `save_state` wrote.

    Args:
        path: the file.
        like: a state of the same kind, such as `policy.init(setting)`. None of its numbers is kept.

    Returns:
        The saved state.
    """
    names, arrays, types = _read(Path(path))
    wanted, examples, _ = _numbers_of(like)
    if types is None:
        old = dict(zip(names, arrays, strict=True))
        new = migrated(old, dict(zip(wanted, examples, strict=True)))
        names, arrays, types = list(new), list(new.values()), [""] * len(new)
    if names != wanted:
        apart = [name for name in (*names, *wanted) if (name in names) != (name in wanted)]
        raise InputError(
            f"{path} holds the state of another policy or problem: only one of the two has "
            f"state{(apart or names)[0]}. Build `like` as the saved state was built."
        )
    leaves, structure = jax.tree.flatten(like)
    places = (f"In {path}, state{name}" for name in names)
    return jax.tree.unflatten(structure, list(map(_restored, places, arrays, types, leaves)))


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _array_of(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _numbers_of(state: Any) -> tuple[list[str], list[np.ndarray], list[str]]:
    """Each leaf's name, numbers and type."""
    names, arrays, types = [], [], []
    for place, leaf in jax.tree.leaves_with_path(state):
        names.append(name := jax.tree_util.keystr(place))
        if isinstance(leaf, jax.Array) and not _is_key(leaf) and concrete(leaf) is None:
            raise InputError("A state cannot be saved or restored under jit or vmap.")
        is_number = isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float)
        if not is_number or (array := _array_of(leaf)).dtype == object:
            raise InputError(
                f"A state must hold only numbers of up to 64 bits, but state{name} is {leaf!r}."
            )
        arrays.append(array)
        types.append(_PYTHON if type(leaf) in (bool, int, float) else array.dtype.name)
    return names, arrays, types


def _kind(dtype: np.dtype) -> str:
    kinds = {"f": jnp.floating, "i": jnp.signedinteger, "u": jnp.unsignedinteger}
    return next((kind for kind, of in kinds.items() if jnp.issubdtype(dtype, of)), dtype.kind)


def _restored(place: str, array: np.ndarray, saved_as: str, like: Any) -> Any:
    example = _array_of(like)
    if array.dtype.kind == "V":  # The first format does not say which type the bytes have.
        known = np.dtype(getattr(jnp, saved_as, example.dtype))
        array = array.view(known) if known.itemsize == array.itemsize else array
    if array.shape != example.shape or _kind(array.dtype) != _kind(example.dtype):
        raise InputError(
            f"{place} is {array.dtype} of shape {array.shape}, but `like` has {example.dtype} of "
            f"shape {example.shape}. Are the arms and resources the same?"
        )
    if saved_as == _PYTHON:
        return array.item()
    if _is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(like))
    on_host = isinstance(like, np.ndarray | np.generic)
    # A Python number in `like` has turned into an array in the first step under jit.
    dtype = example.dtype if on_host else jax.dtypes.canonicalize_dtype(example.dtype)
    if array.dtype != dtype and array.itemsize >= dtype.itemsize:
        advice = " Set JAX_ENABLE_X64=1 to restore it." * (array.itemsize == 8)
        raise InputError(
            f"{place} was saved in {8 * array.itemsize} bits, as {array.dtype}, which the "
            f"{dtype} of `like` cannot hold.{advice}"
        )
    return array.astype(dtype) if on_host else jnp.asarray(array, dtype)


def _read(path: Path) -> tuple[list[str], list[np.ndarray], list[str] | None]:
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
                arrays = [member(f"arr_{i}") for i in range(len(index["names"]))]
                return index["names"], arrays, index.get("types")
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, RuntimeError, OSError):
        raise InputError(f"{path} is damaged, or was not written by qb.save_state.") from None
    raise InputError(f"{path} was written by a later release. Upgrade qbwk-jax.")

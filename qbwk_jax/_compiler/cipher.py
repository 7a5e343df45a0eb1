"""The block cipher Threefry-2x32 (Salmon et al., 2011), as plain integer arithmetic.

On a CPU `jax.random` runs it as a loop that XLA cannot fuse, which would cost more than the rest of
a round.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, UInt32

from qbwk_jax._compiler.switch import target

Words = UInt32[Array, " *shape"]
Stream = tuple[UInt32[Array, ""], UInt32[Array, ""]]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(stream: Stream, first: ArrayLike, second: ArrayLike) -> Sequence[Words]:
    """Two words of counter in, two random words out."""
    operands = _operands(stream, first, second)
    if target() == "plain":
        return _encrypt_traced_once(*operands)
    from qbwk_jax._compiler.cipher_primitives import pair

    return pair.bind(*operands)


def threefry_stacked(
    stream: Stream, first: ArrayLike, second: ArrayLike
) -> UInt32[Array, "2 *shape"]:
    """`threefry`'s words as one array."""
    if target() != "cpu":
        return jnp.stack(threefry(stream, first, second))
    from qbwk_jax._compiler.cipher_primitives import stacked

    return stacked.bind(*_operands(stream, first, second))


def _operands(stream: Stream, *counters: ArrayLike) -> Sequence[Words]:
    return jnp.broadcast_arrays(*stream, *(jnp.asarray(x).astype(jnp.uint32) for x in counters))


def encrypt(low: Words, high: Words, first: Words, second: Words) -> list[Words]:
    words = (low, high, low ^ high ^ np.uint32(0x1BD11BDA))
    left, right = first + low, second + high
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = left ^ ((right << np.uint32(rotation)) | (right >> np.uint32(32 - rotation)))
        left = left + words[block % 3]
        right = right + words[(block + 1) % 3] + np.uint32(block)
    return [left, right]


_encrypt_traced_once = jax.jit(encrypt)

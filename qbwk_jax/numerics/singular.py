"""The least singular value of a small matrix, with no call to a library."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.numerics.loops import repeat

Matrix = Float[Array, "rows columns"]


def least_by_squaring(matrix: Matrix, rows: Bool[Array, " rows"]) -> Float[Array, ""]:
    """σ of the chosen `rows`, which must be no more than the columns. The other rows must be 0.

    With G their Gram matrix, the powers of 2·tr(G) - G tend to a projection on its least
    eigenvector. If two singular values are nearly 0, half of the digits are lost.
    """
    gram, diagonal = _times_transpose(matrix, matrix), jnp.eye(rows.size, dtype=bool) & rows[None]

    def trace(square: Float[Array, "rows rows"]) -> Float[Array, ""]:
        return jnp.where(diagonal, square, 0.0).sum(axis=0).sum()

    def squared(_: Int[Array, ""], power: Float[Array, "rows rows"]) -> Float[Array, "rows rows"]:
        scaled = power * ratio(1.0, trace(power))
        return _times_transpose(scaled, scaled)

    start = jnp.where(diagonal, 2 * trace(gram), 0.0) - gram
    projection = repeat(jnp.finfo(gram.dtype).nmant + 4, squared, start)
    projected, whole = (
        jnp.square(x).sum(axis=0).sum()
        for x in (_times_transpose(projection, matrix.T), projection)
    )
    return jnp.sqrt(ratio(projected, whole))


def _times_transpose(left: Matrix, right: Float[Array, "others columns"]) -> Array:
    return (left[:, None] * right[None]).sum(axis=2)

"""A loop over many lanes, whose carry goes back to the host between calls."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from qbwk_jax._compiler.switch import target
from qbwk_jax.base.modules import has_shape

CPU_WIDTH = 256  # The lanes that stay in a CPU's cache.
Advance = Callable[[Any, Int[Array, ""], Any], tuple[Any, Any]]


class BatchedLoop:
    """`advance(shared, lane, carry)` gives a new carry and a result. This runs it by `vmap`.

    Attributes:
        structure: that of the carry, which travels as a list of arrays with the lanes last.
        fixed_shapes: those of the first argument of a call.
        hoisted: whether the `invariants` are all that never changes.
        obstacle: the operation that kept the interpreter from this loop, if any.
    """

    hoisted = False
    obstacle: str | None = None

    def __init__(self, advance: Advance, shared: Any, carry: Any, sequential: bool) -> None:
        arrays, self._static = eqx.partition(shared, has_shape)
        self.fixed_shapes, self._shared = jax.tree.flatten(arrays)
        self._carried, self.structure = jax.tree.flatten(carry)
        self._differs = [True] * len(self._carried)  # Between lanes.
        self._advance, self._sequential = advance, sequential

    @staticmethod
    def of(advance: Advance, shared: Any, carry: Any, sequential: bool) -> "BatchedLoop":
        """The fastest form for the target. `shared` and `carry` give only the shapes."""
        if sequential or target() == "plain":
            return BatchedLoop(advance, shared, carry, sequential)
        from qbwk_jax._compiler.interpreted_loop import InterpretedLoop

        return InterpretedLoop(advance, shared, carry)

    def invariants(self, shared: Any, start: Any) -> Sequence[Array]:
        """What the loop would compute anew in each step, though it never changes."""
        return []

    def shapes(self, width: int) -> list[jax.ShapeDtypeStruct]:
        """Those of the carry, whose last axis has the lanes, or has length 1 where they agree."""
        return [
            jax.ShapeDtypeStruct((*part.shape, width if differs else 1), part.dtype)
            for part, differs in zip(self._carried, self._differs, strict=True)
        ]

    def __call__(
        self, fixed: Sequence[Array], lanes: Int[Array, " width"], carry: Sequence[Array]
    ) -> tuple[Sequence[Array], Any]:
        """The new carry, and the result with the lanes in front.

        `fixed` has the `invariants`, and then the arrays of `shared`.
        """
        shared = eqx.combine(jax.tree.unflatten(self._shared, fixed), self._static)

        def one(own: tuple[Array, list[Array]]) -> tuple[list[Array], Any]:
            new, result = self._advance(shared, own[0], jax.tree.unflatten(self.structure, own[1]))
            return jax.tree.leaves(new), result

        in_front = lanes, [jnp.moveaxis(x, -1, 0) for x in carry]
        new, result = lax.map(one, in_front) if self._sequential else jax.vmap(one)(in_front)
        return [jnp.moveaxis(x, 0, -1) for x in new], result

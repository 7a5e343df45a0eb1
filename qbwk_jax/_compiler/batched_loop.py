"""A batched loop whose carry goes back to the host between calls.

Under `vmap`, all of that carry would come back batched. The compiler could then not know that the
lanes share a clock, and every step would pay for that.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from qbwk_jax._compiler.batching import run_program
from qbwk_jax._compiler.hoisting import hoisted
from qbwk_jax._compiler.interpreter import evaluate
from qbwk_jax._compiler.jaxprs import Values, either, has_shape, is_lane_by_lane, output_flags


class Batching(enum.Enum):
    NARROW = "a rare branch serves its lanes one by one"
    WIDE = "a rare branch gathers its lanes"
    SEQUENTIAL = "one lane after another"
    PLAIN = "by vmap"


class BatchedLoop:
    """`advance(shared, lane, carry)`, which gives a new carry and a result, for many lanes."""

    def __init__(
        self, advance: Callable[..., tuple[Any, Any]], shared: Any, carry: Any, batching: Batching
    ) -> None:
        """`shared` and `carry` give only the shapes. Their arrays may be `ShapeDtypeStruct`s."""
        arrays, static = eqx.partition(shared, has_shape)
        self.program, shapes = jax.make_jaxpr(
            lambda arrays, *rest: advance(eqx.combine(arrays, static), *rest), return_shape=True
        )(arrays, jnp.int32(0), carry)
        self.carried, self.structure = jax.tree.flatten(shapes[0])
        self.result: Any = jax.tree.structure(shapes[1])
        self.batching = batching if is_lane_by_lane(self.program) else Batching.PLAIN
        shared_count = len(jax.tree.leaves(arrays))
        self.prelude: Callable[..., Values] = lambda *_: []
        self.all_hoisted = False
        if self.batching is Batching.NARROW:
            jaxpr = self.program.jaxpr
            carried = zip(jaxpr.invars[shared_count + 1 :], jaxpr.outvars, strict=False)
            unchanged = [True] * shared_count + [False] + [old is new for old, new in carried]
            self.prelude, self.program, self.all_hoisted = hoisted(self.program, unchanged)
        # Of the inputs before the carry, only the last differs between lanes.
        self.fixed = [False] * (len(self.program.in_avals) - len(self.carried) - 1) + [True]
        self.flags = [self.batching in (Batching.SEQUENTIAL, Batching.PLAIN)] * len(self.carried)
        while self.flags != (grown := either(self.flags, self._carried_flags())):
            self.flags = grown

    def invariants(self, shared: Any, start: Any) -> Values:
        """What the loop would compute anew in each step, though it never changes."""
        arrays = jax.tree.leaves(eqx.filter(shared, eqx.is_array))
        return self.prelude(*arrays, jnp.int32(0), *jax.tree.leaves(start))

    def _carried_flags(self) -> list[bool]:
        return output_flags(self.program, self.fixed + self.flags)[: len(self.flags)]

    def shapes(self, width: int) -> list[jax.ShapeDtypeStruct]:
        """Of the carry, whose last axis has the lanes, or has length 1 where they agree."""
        return [
            jax.ShapeDtypeStruct((*part.shape, width if flag else 1), part.dtype)
            for part, flag in zip(self.carried, self.flags, strict=True)
        ]

    def widen(self, start: Any, width: int, groups: int = 1) -> list[Any]:
        """The first carry, for `groups` of `width` lanes side by side."""
        return [
            _spread(jax.device_get(part)[..., None], wanted.shape[-1] * groups, wanted.dtype)
            for part, wanted in zip(jax.tree.leaves(start), self.shapes(width), strict=True)
        ]

    def __call__(
        self, fixed: Values, lanes: Int[Array, " width"], carry: Values
    ) -> tuple[Values, Any]:
        """The new carry, and the result with the lanes in front.

        `fixed` has the `invariants`, and then the arrays of `shared`.
        """
        count = len(carry)
        own = [
            lanes,
            *(x if flag else x[..., 0] for x, flag in zip(carry, self.flags, strict=True)),
        ]
        wanted = self.flags + [True] * self.result.num_leaves
        plain = functools.partial(run_program, self.program, *fixed)
        if self.batching is Batching.PLAIN:
            outputs = jax.vmap(plain, -1, -1)(*own)
        elif self.batching is Batching.SEQUENTIAL:
            stacked = lax.map(lambda parts: plain(*parts), [jnp.moveaxis(x, -1, 0) for x in own])
            outputs = [jnp.moveaxis(x, 0, -1) for x in stacked]
        else:
            flags, gathers = self.fixed + self.flags, self.batching is Batching.WIDE
            outputs = evaluate(self.program, [*fixed, *own], flags, wanted, lanes.size, gathers)
        carry = [x if flag else x[..., None] for x, flag in zip(outputs, self.flags, strict=False)]
        results = [jnp.moveaxis(x, -1, 0) for x in outputs[count:]]
        return carry, jax.tree.unflatten(self.result, results)


def _spread(part: Any, width: int, dtype: Any) -> Any:
    """NumPy needs no compilation, but it has no type for keys."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return jnp.repeat(part, width, axis=-1)
    return np.repeat(np.asarray(part, dtype), width, axis=-1)

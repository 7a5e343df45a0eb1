"""A `BatchedLoop` that our interpreter runs.

Under `vmap`, all of the carry would come back batched. The compiler could then not know that the
lanes share a clock, and every step would pay for that.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from qbwk_jax._compiler.batched_loop import Advance, BatchedLoop
from qbwk_jax._compiler.hoisting import hoisted
from qbwk_jax._compiler.interpreter import UNBATCHABLE, evaluate
from qbwk_jax._compiler.jaxprs import Values, either, obstacle_in, output_flags, run_program
from qbwk_jax._compiler.switch import target
from qbwk_jax.base.modules import has_shape


class InterpretedLoop(BatchedLoop):
    def __init__(self, advance: Advance, shared: Any, carry: Any) -> None:
        arrays, static = eqx.partition(shared, has_shape)
        self._program, shapes = jax.make_jaxpr(
            lambda arrays, *rest: advance(eqx.combine(arrays, static), *rest), return_shape=True
        )(arrays, jnp.int32(0), carry)
        self._carried, self.structure = jax.tree.flatten(shapes[0])
        self._result: Any = jax.tree.structure(shapes[1])
        self._gathers, self.obstacle = target() != "cpu", obstacle_in(self._program)
        self._prelude: Callable[..., Values] = lambda *_: []
        if not self._gathers and self.obstacle is None:
            jaxpr, count = self._program.jaxpr, len(jax.tree.leaves(arrays))
            carried = zip(jaxpr.invars[count + 1 :], jaxpr.outvars, strict=False)
            unchanged = [True] * count + [False] + [old is new for old, new in carried]
            self._prelude, self._program, self.hoisted = hoisted(self._program, unchanged)
        self.fixed_shapes = list(self._program.in_avals[: -len(self._carried) - 1])
        self._differs = [self.obstacle is not None] * len(self._carried)
        while self._differs != (grown := either(self._differs, self._carried_flags())):
            self._differs = grown

    def invariants(self, shared: Any, start: Any) -> Values:
        arrays = jax.tree.leaves(eqx.filter(shared, eqx.is_array))
        return self._prelude(*arrays, jnp.int32(0), *jax.tree.leaves(start))

    def _flags(self) -> list[bool]:
        return [False] * len(self.fixed_shapes) + [True] + self._differs

    def _carried_flags(self) -> list[bool]:
        return output_flags(self._program, self._flags())[: len(self._differs)]

    def __call__(
        self, fixed: Values, lanes: Int[Array, " width"], carry: Values
    ) -> tuple[Values, Any]:
        differs = self._differs
        own = [lanes, *(x if flag else x[..., 0] for x, flag in zip(carry, differs, strict=True))]
        outputs: list[Array] = []
        if self.obstacle is None:
            wanted = differs + [True] * self._result.num_leaves
            inputs, flags = [*fixed, *own], self._flags()
            try:
                outputs = evaluate(self._program, inputs, flags, wanted, lanes.size, self._gathers)
            except UNBATCHABLE as error:  # A real fault is raised again below.
                self.obstacle = getattr(error, "__notes__", ["an operation"])[0]
        if self.obstacle is not None:
            plain = functools.partial(run_program, self._program, *fixed)
            axes = -1, *(-1 if flag else None for flag in differs)
            outputs = list(jax.vmap(plain, axes, -1)(*own))
            outputs[: len(carry)] = [
                x if flag else x[..., 0] for x, flag in zip(outputs, differs, strict=False)
            ]
        new = [x if flag else x[..., None] for x, flag in zip(outputs, differs, strict=False)]
        results = [jnp.moveaxis(x, -1, 0) for x in outputs[len(carry) :]]
        return new, jax.tree.unflatten(self._result, results)

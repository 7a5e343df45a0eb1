"""What a run's circuits ask of a processor. A run keeps this only where it is asked to."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from qbwk_jax.numerics.arrays import overwrite, pick
from qbwk_jax.simulation.coherent import OpenCircuits


class Usage(NamedTuple):
    opened: Int[Array, "oracles arms"]  # The rounds before each open circuit's first query.
    longest: Int[Array, " oracles"]  # Of a shot, or of all the circuits of one estimate.
    longest_wait: Int[Array, ""]  # The rounds for which one was open and others were played.
    most_open: Int[Array, ""]

    @staticmethod
    def before(circuits: OpenCircuits) -> "Usage":
        zeros = jnp.zeros_like(circuits.owed)
        return Usage(zeros, zeros[:, 0], zeros[0, 0], jnp.int32(0))

    def after(
        self,
        old: OpenCircuits,
        new: OpenCircuits,
        arm: Int[Array, ""],
        asked: Int[Array, " oracles"],
        queries: ArrayLike,
        rounds: Int[Array, ""],
    ) -> "Usage":
        """A circuit that never ends is never read, so only its place counts, and not its wait."""
        paying, length = asked > 0, pick(new.length, arm)
        opening, ending = paying & (pick(old.owed, arm) == 0), paying & (pick(new.owed, arm) == 0)
        opened = jnp.where(opening, rounds - queries, pick(self.opened, arm))
        shots = 1 if new.aims is None else pick(new.aims, arm)[1 : 1 + length.size]
        wait = jnp.where(ending, rounds - opened - length, 0).max()
        held = (old.owed > 0).sum(dtype=jnp.int32) + opening.sum(dtype=jnp.int32)
        return Usage(
            overwrite(self.opened, arm, opened),
            jnp.maximum(self.longest, jnp.where(ending, length // shots, 0)),
            jnp.maximum(self.longest_wait, wait),
            jnp.maximum(self.most_open, held),
        )

    def figures(self) -> dict[str, Float[Array, "..."]]:
        return {f"circuits_{name}": getattr(self, name) for name in self._fields[1:]}

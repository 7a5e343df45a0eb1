"""Phases in a run: when each one ends, and how a change turns the circuits that are open."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from qbwk_jax.learners.messages import by_coordinate
from qbwk_jax.numerics.arrays import Sum, overwrite, pick, ratio
from qbwk_jax.numerics.special import sine
from qbwk_jax.problems.problem import Problem
from qbwk_jax.simulation.coherent import OpenCircuits


def ends_of(problem: Problem, horizon: Int[Array, ""]) -> Int[Array, " phases"]:
    """The rounds that have been played when each phase is over."""
    ends = jnp.round(jnp.cumsum(jnp.asarray(problem.context_chances)) * horizon.astype(float))
    return jnp.minimum(ends.astype(horizon.dtype), horizon).at[-1].set(horizon)


def rounds_in(ends: Int[Array, " phases"], first: Array, last: Array) -> Float[Array, " phases"]:
    """Those of each phase between two rounds."""
    return jnp.diff(jnp.clip(ends, first, last), prepend=first[None]).astype(float)


class Turning(NamedTuple):
    """Each query turns by the angle of its own round, so a circuit sees the mean of its angles."""

    angles: Float[Array, "coordinates pairs"]

    def after(
        self, runs: OpenCircuits, pair: Array, arm: Array, asked: Array, queries: ArrayLike
    ) -> tuple[OpenCircuits, Float[Array, " coordinates"]]:
        """The circuits with these queries' turns, and the means that they have seen so far."""
        own, angle = Sum(*(pick(part, arm) for part in runs.turned or ())), pick(self.angles, pair)
        owed, length = pick(runs.owed, arm), pick(runs.length, arm)
        paid, paying = (
            by_coordinate(part[0], part[-1], angle.size)
            for part in (jnp.where(owed > 0, length - owed, 0), jnp.where(asked > 0, queries, 0))
        )
        own = Sum(*(jnp.where(paid > 0, part, 0.0) for part in own)).add(
            angle * paying.astype(float)
        )
        turned = Sum(
            *(overwrite(*both) for both in zip(runs.turned or (), [arm] * 2, own, strict=True))
        )
        mean = ratio(own.value, (paid + paying).astype(float), angle)
        return runs._replace(turned=turned), sine(mean) ** 2

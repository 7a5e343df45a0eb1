"""A run played one block at a time, so that something outside JAX can answer its shots."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.settings import on_device, x64_enabled, x64_scope
from qbwk_jax.simulation.engine import handed_back
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.run import Run
from qbwk_jax.simulation.simulator import RunState, Simulator


class Request(NamedTuple):
    """Shots of one circuit, which a block has paid for."""

    arm: int
    coordinate: int  # 0 is the reward.
    length: int
    shots: int


class SteppedRun:
    """A block's actions are fixed when it starts, so its shots do not depend on their answers.

    A block is therefore played once to see what it asks, and again with the answers.
    """

    def __init__(self, job: Job, key: PRNGKeyArray) -> None:
        self._long, (arrays, rest) = job.length > limits.ROUNDS, eqx.partition(job, eqx.is_array)
        with _on_the_host():
            arrays, self._key = jax.device_put((arrays, key), jax.local_devices(backend="cpu")[0])
            job = eqx.combine(arrays, rest)
            self._simulator, self._state = _opened(job.fitted_to("cpu"))
        self._shape = 2, self._simulator.world.arms
        self._next, self.rounds, self.done = self._state, 0, False

    def requests(self) -> list[Request]:
        """Those of the next block."""
        with _on_the_host():
            self._next, asked = self._played(np.full(self._shape, -1.0))
        resource, length, shots = np.asarray(asked)
        return [
            Request(
                arm,
                oracle * (1 + int(resource[oracle, arm])),
                *(int(x[oracle, arm]) for x in (length, shots)),
            )
            for oracle, arm in np.argwhere(shots > 0).tolist()
        ]

    def advance(self, ones: dict[Request, int] | None = None) -> None:
        """Play that block with these counts or, without any, with simulated ones."""
        with _on_the_host():
            if ones:
                answers = np.zeros(self._shape)
                for request, count in ones.items():
                    answers[min(request.coordinate, 1), request.arm] = count
                self._next = self._played(answers)[0]
            self._state = self._next
            self.rounds = int(np.sum(np.asarray(self._state.loop.accounts.pulls)))
            self.done = int(self._state.passed) == self._simulator.stops.size

    def result(self) -> Run:
        keep = x64_enabled()
        with _on_the_host():
            run = _recorded(self._simulator, self._state)
            return run if keep else jax.tree.map(functools.partial(handed_back, self._long), run)

    def _played(self, answers: np.ndarray) -> tuple[RunState, Array]:
        return _block(self._simulator, self._state, self._key, jnp.asarray(answers))


@contextlib.contextmanager
def _on_the_host() -> Iterator[None]:
    """A single run gains nothing from an accelerator, and a TPU only emulates 64 bits."""
    with x64_scope(True), on_device(jax.local_devices(backend="cpu")[0]):
        yield


@eqx.filter_jit
def _opened(job: Job) -> tuple[Simulator, RunState]:
    simulator = Simulator.of(job, None)
    return simulator, simulator.start()


@eqx.filter_jit
def _block(
    simulator: Simulator, before: RunState, key: PRNGKeyArray, answers: Float[Array, "2 arms"]
) -> tuple[RunState, Int[Array, "3 oracles arms"]]:
    world: Any = simulator.world
    if world.quantum is not None:
        oracles = dataclasses.replace(world.quantum, answers=answers)
        simulator = simulator._replace(world=dataclasses.replace(world, quantum=oracles))
    after = simulator.advance(before, key, before.loop.step + 1)
    old, new = (state.loop.accounts.circuits for state in (before, after))
    if old is None or new is None or new.aims is None:
        return after, jnp.zeros((3, 1, 1), int)
    shots = new.aims[1 : 1 + len(new.ended)]
    length = world.quantum.circuits.reward.length_below(jnp.round(new.length / shots))
    resource = jnp.broadcast_to(new.aims[:1], shots.shape)
    asked = [resource, length.astype(shots.dtype), jnp.where(new.ended > old.ended, shots, 0)]
    return after, jnp.stack(asked)


@eqx.filter_jit
def _recorded(simulator: Simulator, state: RunState) -> Run:
    return simulator.record(state.loop, simulator.curves(state))

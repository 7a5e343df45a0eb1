"""A sweep's program for a device that this machine lacks."""

import socket
from typing import Any

import qbwk_jax as qb
from qbwk_jax._compiler import targeting
from qbwk_jax.base.settings import x64_scope
from qbwk_jax.simulation.job import prepare
from qbwk_jax.sweeps.programs import CompiledLoop

SEEDS = 16_384
PROBLEM = "two-resources"


def has_a_network() -> bool:
    return any(name.startswith("e") for _, name in socket.if_nameindex())


def compiled_for(
    target: str, devices: tuple[Any, ...], name: str, batch: float | None, problem: str
) -> CompiledLoop:
    with targeting(target):
        job = prepare(qb.load(problem), qb.policy(name, batch=batch), 10**5)
        with x64_scope(job.in_64_bits):
            return CompiledLoop.of(job, SEEDS, devices, job.is_sequential(target))

"""The program that a TPU would get, through the real compiler. Run it under .ci/tpu."""

import os
import re
import time
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from experiments.benchmarks.targets import PROBLEM, SEEDS, compiled_for, has_a_network
from experiments.catalog import POLICIES
from experiments.report import Report


class Compilation(NamedTuple):
    seconds: float  # With tracing.
    kernels: int  # In loops, rare branches included.
    bytes_for_a_seed: float


def is_set_up() -> bool:
    """JAX sets the first of these by itself, so it alone shows nothing."""
    names = ("SKIP_MDS_QUERY", "ACCELERATOR_TYPE", "WORKER_HOSTNAMES", "WORKER_ID")
    return all(f"TPU_{name}" in os.environ for name in names)


def devices() -> list[Any]:
    if not is_set_up() or has_a_network():
        raise SystemExit("Load the TPU compiler only under .ci/tpu.")
    return list(topologies.get_topology_desc("v5e:2x2", "tpu").devices)


def compilation(
    name: str, batch: float | None, chips: int = 1, problem: str = PROBLEM
) -> Compilation:
    chosen, began = tuple(devices()[:chips]), time.perf_counter()
    program = compiled_for("tpu", chosen, name, batch, problem)
    seconds = program.compilation.ended - began
    called = program.compilation.executable.as_text().partition("\nENTRY ")[0]
    kernels = len(re.findall(r" fusion\(", called))
    return Compilation(seconds, kernels, program.bytes_on_a_device / SEEDS)


def run(report: Report) -> None:
    if not is_set_up():
        return print("Left out: the TPU benchmark needs jax[tpu], and runs under .ci/tpu.")
    jax.config.update("jax_enable_compilation_cache", False)
    compilation("clairvoyant", None)  # The first one also loads the compiler.
    names = report.size(POLICIES, ["primal-dual"])
    measured = {name: [compilation(name, batch) for batch in (None, 0.05)] for name in names}
    rows = []
    for name, pair in measured.items():
        rows.append([f"`{name}`"])
        for own, base in zip(pair, measured["primal-dual"], strict=True):
            seconds = f"{own.seconds:.1f} ({own.seconds / base.seconds:.1f}×)"
            rows[-1] += [seconds, str(own.kernels), f"{own.bytes_for_a_seed:,.0f}"]
    columns = ["compile, s", "kernels", "bytes a seed"]
    report.table("tpu", ["policy", *columns, *(f"blocks: {name}" for name in columns)], rows)

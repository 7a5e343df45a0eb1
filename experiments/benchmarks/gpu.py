"""The program that a GPU would get, through the real CUDA compiler. Run it under .ci/gpu."""

import functools
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import topologies
from jax.extend.core import Literal

import qbwk_jax as qb
from experiments.benchmarks.targets import PROBLEM, SEEDS, compiled_for, has_a_network
from experiments.catalog import POLICIES
from experiments.report import Report
from qbwk_jax._compiler import BatchedLoop, hints, targeting
from qbwk_jax._compiler.jaxprs import bind, trip_count, while_parts, work_of
from qbwk_jax._compiler.own_clocks import STEPS_BETWEEN_TESTS
from qbwk_jax.problems.relaxation import relax
from qbwk_jax.simulation.job import prepare
from qbwk_jax.sweeps import programs

_KIB = 1024
_WAIT = np.array([1, 0], np.float32)
# NVIDIA's figures for a T4, the GPU of a free Colab, under the names that XLA gives them.
_T4 = {
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 16 * 10**9,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 4096 * _KIB,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * _KIB,
    "block_dim_limit_x": 2**31 - 1,
    **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
    **dict.fromkeys(["threads_per_block_limit", "threads_per_core_limit"], 1024),
    **dict.fromkeys(["shared_memory_per_block_optin", "shared_memory_per_core"], 64 * _KIB),
    **dict.fromkeys(["registers_per_block_limit", "registers_per_core_limit"], 2**16),
}


class Kernels(NamedTuple):
    """In the steps between two tests of the loop over rounds."""

    sure: int  # Launched whatever the data.
    guarded: int  # In loops and branches that depend on the data, each counted once.
    tests: int  # Those loops and branches. At each, the GPU waits for the host.


class Compilation(NamedTuple):
    stretch: Kernels
    bytes_for_a_seed: float


def is_set_up() -> bool:
    return "--xla_gpu_autotune_level=0" in os.environ.get("XLA_FLAGS", "") and not has_a_network()


def t4() -> tuple[Any, ...]:
    if not is_set_up():
        raise SystemExit("Load the CUDA compiler only under .ci/gpu.")
    figures = " ".join(f"{name}: {value}" for name, value in _T4.items())
    device = f"gpu_device_info {{ cuda_compute_capability {{ major: 7 minor: 5 }} {figures} }}"
    text = f'{device} platform_name: "CUDA" device_description_str: "T4"'
    described = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return tuple(described.devices)


def compilation(name: str, batch: float | None = None, problem: str = PROBLEM) -> Compilation:
    program = compiled_for("gpu", t4(), name, batch, problem)
    text = program.compilation.executable.as_text()
    return Compilation(kernels_in_a_stretch(text), program.bytes_on_a_device / SEEDS)


def kernels_in_a_stretch(hlo: str) -> Kernels:
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", hlo, re.M | re.S))

    def trips(line: str) -> int | None:
        known = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
        return int(known[1]) if known else None

    def count(name: str) -> np.ndarray:
        total = np.zeros(3, int)
        for line in bodies[name].splitlines():
            if re.search(r" (fusion|custom-call|copy|sort)\(", line):
                total[0] += 1
            elif operation := re.search(r" (while|conditional|call)\(", line):
                inner = sum(count(part) for part in re.findall(r"%[\w.-]+", line) if part in bodies)
                if times := 1 if operation[1] == "call" else trips(line):
                    total += times * count(re.findall(r"(?:body|to_apply)=(%[\w.-]+)", line)[0])
                else:
                    total += [0, inner[0] + inner[1], 1 + inner[2]]
        return total

    def body_of_the_longest_loop(name: str) -> str:
        loops = [line for line in bodies[name].splitlines() if " while(" in line]
        inner = [re.findall(r"body=(%[\w.-]+)", line)[0] for line in loops]
        return max(inner, key=lambda body: count(body)[:2].sum())

    # The loop over checkpoints holds that over rounds.
    (entry,) = re.findall(r"^ENTRY (%\S+)", hlo, re.M)
    return Kernels(*map(int, count(body_of_the_longest_loop(body_of_the_longest_loop(entry)))))


class Effort(NamedTuple):
    waits: int  # How often a GPU would stop for the host.
    operations: float  # On single numbers, for each seed and round.


def effort(name: str, rounds: int, seeds: int, target: str = "gpu") -> Effort:
    """The device's program runs here, with two counters added."""
    with targeting(target):
        job = prepare(qb.load(PROBLEM), qb.policy(name), rounds)
        simulator, start = eqx.filter_jit(programs.opening)(job, eqx.filter_jit(relax)(job.problem))
        shared = simulator, np.zeros(2, np.uint32), np.int32(rounds)
        loop = BatchedLoop.of(programs.advance, shared, start, sequential=False)
        fixed = jax.tree.leaves(eqx.filter(shared, eqx.is_array))
        parts = zip(jax.tree.leaves(start), loop.shapes(seeds), strict=True)
        carry = [np.broadcast_to(x[..., None], wanted.shape) for x, wanted in parts]
        arguments = fixed, np.arange(seeds), carry
        program = jax.make_jaxpr(loop)(*arguments)
    _, counts = jax.jit(functools.partial(_counted, program))(jax.tree.leaves(arguments))
    return Effort(int(counts[0]), float(counts[1]) / (rounds * seeds))


def _counted(program: Any, inputs: Sequence[Any]) -> tuple[list[Any], Any]:
    """The outputs, and the two counts. Each branch waits, and each test of an uncounted loop."""
    jaxpr, counts, work = program.jaxpr, jnp.zeros(2), 0
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        operands, kind = read(eqn.invars), eqn.primitive.name
        if kind == "while":
            outputs, more = _loop(eqn, operands)
        elif kind == "cond":
            branches = [functools.partial(_counted, b) for b in eqn.params["branches"]]
            outputs, more = lax.switch(operands[0], branches, operands[1:])
            more += _WAIT
        elif kind == "jit":
            outputs, more = _counted(eqn.params["jaxpr"], operands)
        else:
            outputs, more, work = bind(eqn, *operands), None, work + work_of(eqn)
        counts = counts if more is None else counts + more
        # Or the CPU would compute long chains anew for each of their readers.
        known.update(zip(eqn.outvars, map(_stored(eqn), outputs), strict=True))
    return read(jaxpr.outvars), counts + np.array([0, work], np.float32)


def _stored(eqn: Any) -> Any:
    is_long = eqn.primitive.name in ("threefry", "div", "sqrt", "log", "concatenate")
    return hints.materialise if is_long else lambda value: value


def _loop(eqn: Any, operands: Sequence[Any]) -> tuple[list[Any], Any]:
    for_test, for_body, start = while_parts(eqn, operands)
    test = _WAIT * (trip_count(eqn) is None)

    def step(state: Any) -> Any:
        carry, more = _counted(eqn.params["body_jaxpr"], for_body + state[0])
        return carry, state[1] + more + test

    def going(state: Any) -> Any:
        return _counted(eqn.params["cond_jaxpr"], for_test + state[0])[0][0]

    return lax.while_loop(going, step, (start, jnp.asarray(test)))


def run(report: Report) -> None:
    if not is_set_up():
        return print("Left out: the GPU benchmark needs JAX's CUDA plugin, and runs under .ci/gpu.")
    jax.config.update("jax_enable_compilation_cache", False)
    rows = []
    for name in report.size(POLICIES, ["primal-dual"]):
        kernels, size = compilation(name)
        waits, operations = effort(name, 1000, report.size(256, 16))
        launches = (kernels.sure + kernels.guarded / max(kernels.tests, 1)) / STEPS_BETWEEN_TESTS
        rows.append([f"`{name}`", *(f"{x:,.0f}" for x in (launches, waits, operations, size))])
    titles = ["kernels in a step", "waits in 1,000 rounds", "operations in a round"]
    report.table("gpu", ["policy", *titles, "bytes a seed"], rows)

"""The program that a GPU would get, through the real CUDA compiler. Run it under .ci/gpu."""

import functools
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.experimental import topologies
from jax.extend.core import Literal

import qbwk_jax as qb
from experiments.benchmarks.targets import PROBLEM, SEEDS, compiled_for, has_a_network
from experiments.catalog import POLICIES
from experiments.report import Report
from qbwk_jax._compiler import BatchedLoop, targeting
from qbwk_jax._compiler.interpreter import bind
from qbwk_jax._compiler.jaxprs import while_parts
from qbwk_jax.numerics.loops import STEPS_BETWEEN_TESTS
from qbwk_jax.problems.analysis import relax
from qbwk_jax.simulation.job import prepare
from qbwk_jax.sweeps import programs

_KIB = 1024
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
    sure: int  # Launched whatever the data.
    guarded: int  # In loops and branches that depend on the data, each counted once.
    tests: int  # Those loops and branches. At each, the GPU waits for the host.


class Compilation(NamedTuple):
    round: Kernels | None  # None if no loop over rounds has a known trip count.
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
    return Compilation(kernels_in_a_round(text), program.bytes_on_a_device / SEEDS)


def kernels_in_a_round(hlo: str) -> Kernels | None:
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

    for line in hlo.splitlines():
        if " while(" in line and trips(line) == STEPS_BETWEEN_TESTS:
            return Kernels(*map(int, count(re.findall(r"body=(%[\w.-]+)", line)[0])))
    return None


def waits(name: str, rounds: int, seeds: int) -> int:
    """How often a GPU would stop for the host. Its program runs here, with a counter added."""
    with targeting("gpu"):
        job = prepare(qb.load(PROBLEM), qb.policy(name), rounds)
        simulator, start = eqx.filter_jit(programs.opening)(job, eqx.filter_jit(relax)(job.problem))
        shared = simulator, np.zeros(2, np.uint32), np.int32(rounds)
        loop = BatchedLoop.of(programs.advance, shared, start, sequential=False)
        fixed = jax.tree.leaves(eqx.filter(shared, eqx.is_array))
        arguments = fixed, np.arange(seeds), loop.widen(start, seeds)
        program, tests = jax.make_jaxpr(loop)(*arguments), []
    counting = functools.partial(_evaluate, lambda: tests.append(1), program)
    jax.block_until_ready(jax.jit(counting)(jax.tree.leaves(arguments)))
    jax.effects_barrier()
    return len(tests)


def _evaluate(note: Any, program: Any, inputs: Sequence[Any]) -> list[Any]:
    """`program`, with a call of `note` at each branch and at each test of an uncounted loop."""
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        operands, kind = read(eqn.invars), eqn.primitive.name
        if kind == "while":
            outputs = _loop(note, eqn, operands)
        elif kind == "cond":
            jax.debug.callback(note)
            branches = [functools.partial(_evaluate, note, b) for b in eqn.params["branches"]]
            outputs = lax.switch(operands[0], branches, operands[1:])
        elif kind == "jit":
            outputs = _evaluate(note, eqn.params["jaxpr"], operands)
        else:
            outputs = bind(eqn, *operands)
        known.update(zip(eqn.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _loop(note: Any, eqn: Any, operands: Sequence[Any]) -> list[Any]:
    (test, body), (for_test, for_body, start) = (
        (eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]),
        while_parts(eqn, operands),
    )
    last = test.eqns[-1] if test.eqns else None
    counted = last and last.primitive.name == "lt" and isinstance(last.invars[1], Literal)

    def going(carry: list[Any]) -> Any:
        if not counted:
            jax.debug.callback(note)
        return _evaluate(note, test, for_test + carry)[0]

    return lax.while_loop(going, lambda carry: _evaluate(note, body, for_body + carry), start)


def run(report: Report) -> None:
    if not is_set_up():
        return print("Left out: the GPU benchmark needs JAX's CUDA plugin, and runs under .ci/gpu.")
    jax.config.update("jax_enable_compilation_cache", False)
    rows = []
    for name in report.size(POLICIES, ["primal-dual"]):
        kernels, size = compilation(name)
        assert kernels is not None
        stops = waits(name, 1000, report.size(256, 16))
        rows.append([f"`{name}`", kernels.sure, kernels.guarded, f"{stops:,}", f"{size:,.0f}"])
    titles = ["kernels in a round", "more where the data asks", "waits in 1,000 rounds"]
    report.table("gpu", ["policy", *titles, "bytes a seed"], rows)

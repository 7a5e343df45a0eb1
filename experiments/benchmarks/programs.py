"""The memory of one process that sweeps a thousand different programs."""

import itertools
import re
from pathlib import Path

import jax

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated
from experiments.report import Report

_COMPILED = "/jax/core/compile/backend_compile_duration"


def _footprint() -> tuple[int, int]:
    """Resident megabytes, and mappings."""
    kilobytes = re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return int(kilobytes) // 1000, len(Path("/proc/self/maps").read_text().splitlines())


def _swept(marks: list[int]) -> list[list[str]]:
    compiled, rows = [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: compiled.append(event == _COMPILED)
    )
    shapes = itertools.product(range(2, 100), range(25))
    for count, (arms, points) in enumerate(shapes, 1):
        problem = qb.random_problem(jax.random.key(count), arms, 2)
        qb.sweep(problem, qb.policy("primal-dual"), 100, 8, checkpoints=list(range(1, points + 2)))
        if count in marks:
            rows.append([f"{number:,}" for number in (count, sum(compiled), *_footprint())])
            print(*rows[-1], flush=True)
        if count == marks[-1]:
            break
    return rows


def run(report: Report) -> None:
    rows = isolated(_swept, report.size([10, 50, 100, 200, 400, 600, 800, 1000], [1]))
    report.table("many-programs", ["sweeps", "programs in all", "memory, MB", "mappings"], rows)

"""The memory of one process that sweeps a thousand different programs."""

import re
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated
from experiments.report import Report

_COMPILED = "/jax/core/compile/backend_compile_duration"
_SWEEPS_OF_A_SHAPE = 50


class _InTurn(qb.Policy):
    """Each `stride` makes another program."""

    stride: int = eqx.field(static=True)

    def init(self, setting: qb.Setting) -> Any:
        return setting, 0 * setting.horizon

    def select(self, state: Any, key: Any) -> tuple[qb.Action, Any]:
        return qb.Action(state[1] % state[0].arms), state

    def update(self, state: Any, action: qb.Action, feedback: qb.Feedback) -> Any:
        return state[0], state[1] + self.stride


def _footprint() -> tuple[int, int]:
    """Resident megabytes, and mappings."""
    kilobytes = re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return int(kilobytes) // 1000, len(Path("/proc/self/maps").read_text().splitlines())


def _swept(marks: list[int]) -> list[list[str]]:
    compiled, rows = [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: compiled.append(event == _COMPILED)
    )
    for count in range(1, marks[-1] + 1):
        # A built-in policy takes seconds to compile, so it plays only each new shape of problem.
        shape, turn = divmod(count - 1, _SWEEPS_OF_A_SHAPE)
        means = np.random.default_rng(count).uniform(size=(3, 2 + shape))
        problem = qb.Problem.bernoulli(means[0], means[1:], [0.5, 0.5])
        qb.sweep(problem, _InTurn(count) if turn else qb.policy("thompson"), 100, 8)
        if count in marks:
            rows.append([f"{number:,}" for number in (count, sum(compiled), *_footprint())])
            print(*rows[-1], flush=True)
    return rows


def run(report: Report) -> None:
    rows = isolated(_swept, report.size([10, 50, 100, 200, 400, 600, 800, 1000], [1]))
    report.table("many-programs", ["sweeps", "programs in all", "memory, MB", "mappings"], rows)

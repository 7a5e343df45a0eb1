"""This checkout's times over those of an earlier commit, with the two taking turns.

    python -m experiments.benchmarks.revisions COMMIT [answers] [rounds] [blocks]

It needs a clone, and writes nothing to the manual.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmarks import answers, blocks, rounds
from experiments.benchmarks.isolation import isolated
from experiments.catalog import POLICIES

_ROOT = Path(__file__).parents[2]


def under(tree: str, function: object, *arguments: object, cores: int = 1) -> np.ndarray:
    """A new process takes over this one's path, and so finds the package in `tree` first."""
    sys.path.insert(0, tree)
    try:
        return np.array(isolated(function, *arguments, cores=cores))
    finally:
        sys.path.remove(tree)


def show(name: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    print(f"{name}: {ours:.4g} over {theirs:.4g} is {ours / theirs:.2f}", flush=True)


def compare_answers(trees: tuple[str, str]) -> None:
    def totals(tree: str) -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            times = [under(tree, answers.swept, answers.SWEEPS, folder, cores=2) for _ in range(2)]
        return [own[: len(answers.SWEEPS)].sum() for own in times]

    ours, theirs = np.median([list(map(totals, trees)) for _ in range(5)], axis=0)
    for index, name in enumerate(("cold", "in a second process")):
        show(f"seconds of the three sweeps, {name}", ours[index], theirs[index])


def compare_rounds(trees: tuple[str, str]) -> None:
    for name in POLICIES:
        turns = [[under(tree, rounds.timed, name, 20_000, 256) for tree in trees] for _ in range(3)]
        ours, theirs = np.min(turns, axis=0)
        show(f"{name}, ns a round", ours[0], theirs[0])
        show(f"{name}, seconds to compile", ours[1], theirs[1])


def compare_blocks(trees: tuple[str, str]) -> None:
    for name in blocks.LARGE:
        for horizon, seeds in ((10**10, 2), (10**6, 32)):
            times = (under(tree, blocks.on_large, name, horizon, seeds, cores=2) for tree in trees)
            show(f"{name}, seconds for {seeds} seeds at T = {horizon:.0e}", *times)


def main(commit: str, *parts: str) -> None:
    comparisons = {"answers": compare_answers, "rounds": compare_rounds, "blocks": compare_blocks}
    print(rounds.hardware())
    with tempfile.TemporaryDirectory() as earlier:
        packed = subprocess.check_output(["git", "archive", commit, "qbwk_jax"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=packed, check=True)
        for part in parts or comparisons:
            comparisons[part]((os.fspath(_ROOT), earlier))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Regenerate the figures and tables in docs/."""

import argparse
import importlib
import shutil
import tempfile
import time
from pathlib import Path

from experiments.report import DOCS, Report

GROUPS = {
    "claims": (
        "estimation", "vectors", "theorem1", "theorem3", "robustness", "theorem2",
        "catalog", "thompson", "charging", "noise", "own_policy", "front_page",
        "routing", "tutorial", "features", "hardware", "opponents", "sets",
    ),
    "change": ("change.regrets", "change.landscape"),
    "shots": tuple(f"shots.{name}" for name in ("accuracy", "landscape", "random_problems")),
    "processors": tuple(
        f"processors.{name}" for name in ("levels", "knowledge", "needs", "generated", "counts")
    ),
    "gradients": tuple(
        f"gradients.{name}"
        for name in (
            "noise", "narrow", "coverage", "cosines", "processor", "learnt", "bayes", "opponent",
            "worst",
        )
    ),
    "long": tuple(
        f"long.{name}"
        for name in ("convergence", "theorem1", "phases", "work", "slopes", "thresholds")
    ),
    "stress": ("stress.survey", "stress.contexts", "stress.sets", "stress.change"),
    "notebooks": ("notebooks.renew",),
    "benchmarks": tuple(
        f"benchmarks.{name}"
        for name in (
            "answers", "rounds", "blocks", "contexts", "scaling", "solvers", "amplitudes", "inputs",
            "tpu", "gpu", "programs", "pairs",
        )
    ),
}  # fmt: skip


def main() -> None:
    scripts = [name for group in GROUPS.values() for name in group]
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help=f"Any of {', '.join([*GROUPS, *scripts])}. Default: all but the last two groups.",
    )
    parser.add_argument(
        "--quick", action="store_true", help="Run at toy sizes, on a scratch copy of docs/."
    )
    parser.add_argument(
        "--save-as",
        choices=("pdf", "svg"),
        help="Also save each figure in this format, in the working directory.",
    )
    arguments = parser.parse_args()
    words = arguments.names or list(GROUPS)[:-2]
    chosen = [name for word in words for name in GROUPS.get(word, [word])]
    if unknown := [name for name in chosen if name not in scripts]:
        parser.error(f"there is no experiment {unknown[0]}")
    with tempfile.TemporaryDirectory() as scratch:
        docs = shutil.copytree(DOCS, Path(scratch, "docs")) if arguments.quick else DOCS
        for name in chosen:
            began = time.perf_counter()
            importlib.import_module(f"experiments.{name}").run(
                Report(docs, arguments.quick, arguments.save_as)
            )
            print(f"{name} took {time.perf_counter() - began:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()

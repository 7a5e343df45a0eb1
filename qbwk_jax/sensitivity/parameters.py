"""A job's numbers as parameters, and the part that each belongs to."""

from collections.abc import Mapping

import jax
from jaxtyping import Array

from qbwk_jax.problems.log import Log
from qbwk_jax.simulation.job import Job

Path = tuple[str, ...]


def leaf_paths(job: Job) -> list[Path]:
    """The path of attribute names to each leaf of the job."""
    return [
        tuple(str(getattr(entry, "name", "")) for entry in path)
        for path, _ in jax.tree.leaves_with_path(job)
    ]


def part_of(job: Job, path: Path) -> str:
    if path[0] != "problem":
        return {"policy": "settings", "faults": "qpu"}.get(path[0], "run")
    if path[-1] == "budget_per_round":
        return "budgets"
    if path[-1] == "context_weights":
        return "contexts"
    plain = "base" not in path and not isinstance(job.problem.outcomes, Log)
    return (
        "probabilities"
        if plain and path[-1] in ("mean", "probabilities", "rate", "tilt")
        else "values"
    )


def with_leaves(job: Job, values: Mapping[int, Array]) -> Job:
    """`job`, with these values in place of the leaves that they are numbered for."""
    leaves, structure = jax.tree.flatten(job)
    return jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])

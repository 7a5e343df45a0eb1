"""Runs as an xarray dataset."""

from typing import Any

import numpy as np
import xarray as xr

from qbwk_jax.base.errors import InputError
from qbwk_jax.problems.problem import Problem
from qbwk_jax.simulation.run import Run, Trace

# The axes of each variable, after those of the seeds and the records.
_AXES = {
    **dict.fromkeys(("pulls", "optimal_arms", "phase_one_pulls"), ("arm",)),
    **dict.fromkeys(("reward_lower", "reward_upper"), ("arm",)),
    **dict.fromkeys(
        ("budget_left", "violation", "cost", "feedback_cost", "feedback_budget_left"), ("resource",)
    ),
    **dict.fromkeys(("cost_lower", "cost_upper"), ("resource", "arm")),
    **dict.fromkeys(("regret_curve", "locked_regret_curve"), ("checkpoint",)),
    **{
        f"estimate_{part}": ("coordinate",)
        for part in ("value", "lower", "upper", "queries", "shots")
    },
    "budget_curve": ("checkpoint", "resource"),
    "context_pulls": ("context", "arm"),
    "passes": ("context",),
    "prices": ("resource",),
}


def dataset_of(run: Run, problem: Problem | None) -> xr.Dataset:
    shape = np.shape(run.regret)
    batch = ["problem"] if len(shape) == 2 else [f"problem_{i}" for i in range(len(shape) - 1)]
    leading = [*batch, "seed"] if shape else []
    coordinates = {name: np.arange(size) for name, size in zip(leading, shape, strict=True)}
    coordinates |= _labels(run, problem)
    sizes = {name: len(values) for name, values in coordinates.items()}
    own = {name: x for name, x in vars(run).items() if name not in ("checkpoints", "trace")}
    own["violation"] = own.pop("missed")
    found = _variables(_flat(own), leading, sizes, "")
    if run.trace is not None:
        found |= _variables(_recorded(run.trace), [*leading, "record"], sizes, "trace_")
    found = {name: value for name, value in found.items() if value.size}
    used = {axis for value in found.values() for axis in value.dims}
    return xr.Dataset(found, {name: coordinates[name] for name in coordinates if name in used})


def _labels(run: Run, problem: Problem | None) -> dict[str, Any]:
    arms, resources = np.shape(run.pulls)[-1], np.shape(run.budget_left)[-1]
    labels: dict[str, Any] = {"arm": np.arange(arms), "resource": np.arange(resources)}
    if problem is not None:
        if (len(problem.arms), len(problem.resources)) != (arms, resources):
            raise InputError(
                f"The runs have {arms} arms and {resources} resources, but this problem has "
                f"{len(problem.arms)} and {len(problem.resources)}."
            )
        labels = {"arm": list(problem.arms), "resource": list(problem.resources)}
    if run.passes is not None:
        count = np.shape(run.passes)[-1]
        if problem is not None and len(problem.contexts) != count:
            raise InputError(
                f"The runs have {count} contexts, but this problem has {len(problem.contexts)}."
            )
        labels["context"] = np.arange(count) if problem is None else list(problem.contexts)
    labels["coordinate"] = ["reward", *map(str, labels["resource"])]
    if run.checkpoints is not None:
        labels["checkpoint"] = np.asarray(run.checkpoints)[(0,) * np.ndim(run.regret)]
    return labels


def _flat(fields: dict[str, Any]) -> dict[str, Any]:
    """The ledger and the policy's own figures beside the rest, under names that none shares."""
    plain = {name: x for name, x in fields.items() if name not in ("info", "ledger")}
    plain |= vars(fields["ledger"]) if "ledger" in fields else {}
    taken = {
        *(name for name, x in plain.items() if x is not None),
        *["context"] * (plain.get("passes") is not None),
        "arm",
        "resource",
        "seed",
        "checkpoint",
        "record",
        "problem",
    }
    return plain | {f"info_{k}" if k in taken else k: x for k, x in fields["info"].items()}


def _recorded(trace: Trace) -> dict[str, Any]:
    fields, shown = dict(vars(trace)), trace.feedback
    del fields["feedback"]
    fields |= {
        f"feedback_{name}": getattr(shown, name) for name in ("reward", "cost", "budget_left")
    }
    if shown.estimate is not None:
        fields |= {f"estimate_{name}": x for name, x in shown.estimate._asdict().items()}
    return _flat(fields)


def _variables(
    fields: dict[str, Any], leading: list[str], sizes: dict[str, int], prefix: str
) -> dict[str, xr.Variable]:
    found: dict[str, xr.Variable] = {}
    for name, value in fields.items():
        if value is None:
            continue
        rest, axes = np.shape(value)[len(leading) :], _AXES.get(name, ())
        if name.endswith(("_lower", "_upper")) and len(rest) > len(axes) > 0:
            axes = *axes[:-1], "context", axes[-1]
        if rest != tuple(sizes.get(axis) for axis in axes):
            axes = tuple(f"{name}_{index}" for index in range(len(rest)))
        found[prefix + name] = xr.Variable((*leading, *axes), np.asarray(value))
    return found

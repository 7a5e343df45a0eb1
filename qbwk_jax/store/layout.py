"""What every format of a result store has: its variables, and what identifies its grid."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from qbwk_jax.files.grids import Cell as Cell
from qbwk_jax.files.grids import Grid, GridPolicy
from qbwk_jax.policies.clairvoyant import Clairvoyant
from qbwk_jax.policies.door import Blind, WithContexts, offers_blocks
from qbwk_jax.policies.primal_dual import PrimalDual
from qbwk_jax.policies.reports import PHASES, has_phases
from qbwk_jax.policies.thompson import Thompson
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.sets import Sets
from qbwk_jax.quantum.faults import qpu_record
from qbwk_jax.simulation.run import Ledger, Run

FORMAT_VERSION = 2
CELL = ("instance", "policy", "horizon")
# Written last, so that to plain xarray a seed is finished where its regret is not NaN.
MARKER = "regret"
# Fields that the policies of older stores did not have.
_LATER = ("batch", "own_learner", "learns_noise", "bias", "formula", "memory")
_FORMS = {
    Thompson: "Sampling",
    PrimalDual: "Weighing",
    Clairvoyant: "Informed",
    object: "Resolving",
}
LEDGER = tuple(field.name for field in dataclasses.fields(Ledger))
# Each variable's dimensions after the seed.
VARIABLES: dict[str, tuple[str, ...]] = {
    "pulls": ("arm",),
    "budget_left": ("resource",),
    **dict.fromkeys(("reward", "rounds", "decisions", *LEDGER, *PHASES, MARKER), ()),
}
_OF_CONTEXTS = {"context_pulls": ("context", "arm"), "passes": ("context",)}
_OF_LIMITS = {"violation": ("resource",)}
_ALL = _OF_CONTEXTS | _OF_LIMITS | VARIABLES


def variables(sizes: Mapping[str, int]) -> dict[str, tuple[str, ...]]:
    """Those of a store with these dimensions. Contexts and limits have their own."""
    further = (_OF_CONTEXTS if "context" in sizes else {}) | (
        _OF_LIMITS if "limit" in sizes else {}
    )
    return further | VARIABLES


class Damage(NamedTuple):
    """A file that failed its check, and the seeds that are lost with it."""

    file: str
    fault: str
    cell: Cell | None = None
    seeds: tuple[int, int] | None = None  # None for all of the cell's.


class Survey(NamedTuple):
    sound: np.ndarray  # For each seed of a cell, whether it is finished and whole.
    damage: list[Damage]


def chunk_file(name: str, cell: Cell, piece: int) -> str:
    """As Zarr names it."""
    return f"{name}/" + ".".join(map(str, (*cell, piece, *[0] * len(_ALL[name]))))


def seed_counts(attributes: Mapping[str, Any]) -> list[int]:
    """Each number of seeds that the store has been asked for, in rising order."""
    return list(attributes.get("seed_counts", [attributes["seeds"]]))


def columns(runs: Run, with_violation: bool = False) -> dict[str, np.ndarray]:
    """The stored variables that `runs` has, with the marker last."""
    phases = {name: runs.info[name] for name in PHASES} if has_phases(runs.info) else {}
    found = {**phases, **vars(runs.ledger), **vars(runs)}
    found["violation"] = runs.violation if with_violation else None
    names = (name for name in _ALL if found.get(name) is not None)
    return {name: np.asarray(found[name], np.float64) for name in names}


def problem_arrays(problem: Problem) -> dict[str, np.ndarray]:
    """Every number that defines a problem, by name."""
    leaves = jax.tree.leaves_with_path(problem.outcomes)
    named = {"_".join(entry.name for entry in path): np.asarray(leaf) for path, leaf in leaves}
    if problem.context_weights is not None:
        named["context_chances"] = np.asarray(problem.context_weights)
    if problem.available is not None:
        named["available"] = np.asarray(problem.available)
    return named | {"budget_per_round": np.asarray(problem.budget_per_round)}


def digest(arrays: list[Any], rounded: bool = False) -> str:
    """Arrays that are `rounded` to 32 bits have one digest under either float width."""
    hashed = hashlib.sha256()
    for given in map(np.asarray, arrays):
        narrow = rounded and given.dtype.kind in "fiu" and given.dtype.itemsize == 8
        array = given.astype(f"{given.dtype.kind}4") if narrow else given
        hashed.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()


def policy_identity(entry: GridPolicy, rounded: bool = False) -> dict[str, Any]:
    named = {"label": entry.label, **(entry.options or {})}
    if entry.is_built_in:
        return named
    leaves = [leaf for leaf in jax.tree.leaves(entry.policy) if not callable(leaf)]
    return named | {
        "class": _stored_name(entry.policy),
        "digest": digest([*leaves, _static_text(entry.policy)], rounded),
    }


def identity(grid: Grid, rounded: bool = False) -> dict[str, Any]:
    """The data that decide a seed's result. `fingerprints` covers the code of a user's policy."""
    policies = [policy_identity(entry, rounded) for entry in grid.policies]
    instances = [
        {
            "label": label,
            "kind": type(problem.outcomes).__name__.lower(),
            "arms": list(problem.arms),
            "resources": list(problem.resources),
            **({"contexts": list(problem.contexts)} if problem.contexts else {}),
            **({"sets": _sets_record(problem.sets)} if problem.sets else {}),
            **_record_of_change(problem),
            "digest": digest([x for _, x in sorted(problem_arrays(problem).items())], rounded),
        }
        for label, problem in grid.instances.items()
    ]
    qpus = {"qpus": [qpu_record(qpu) for qpu in grid.qpus.values()]} if grid.qpus else {}
    return {
        **qpus,
        **({"delay": grid.delay} if grid.delay else {}),
        "instances": instances,
        "policies": policies,
        "horizons": list(grid.horizons),
        "seed": grid.seed,
        "charge": grid.charge,
    } | ({} if grid.batch is None else {"batch": grid.batch})


def _record_of_change(problem: Problem) -> dict[str, Any]:
    found = {
        "phased": problem.phased,
        "limits": list(problem._kinds or ()),
        "most_sales": getattr(problem.outcomes, "most", None),
    }
    return {name: value for name, value in found.items() if value}


def _sets_record(sets: Sets) -> dict[str, Any]:
    own = {name: getattr(sets, name) for name in ("slots", "combine", "shared_rows")}
    return own | {"groups": list(sets.groups)}


def _stored_name(part: Any) -> str:
    """Of its class. The forms for contexts keep the names that stores know them by."""
    if isinstance(part, Blind):
        return "BlindInBlocks" if offers_blocks(part) else "Blind"
    if isinstance(part, WithContexts):
        return next(name for kind, name in _FORMS.items() if isinstance(part.policy, kind))
    return type(part).__qualname__


def _static_text(tree: Any) -> str:
    """The classes and plain settings inside a policy object, which its leaves do not show."""
    if dataclasses.is_dataclass(tree):
        inner = (
            f"{field.name}={_static_text(getattr(tree, field.name))}"
            for field in dataclasses.fields(tree)
            if not (field.kw_only and field.name in _LATER and getattr(tree, field.name) is None)
        )
        return f"{_stored_name(tree)}({','.join(inner)})"
    return repr(tree) if isinstance(tree, str | int | float | None) else ""

"""Grids of problems, policies and horizons."""

import collections
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, unknown_name, whole_number
from qbwk_jax.files.loading import load
from qbwk_jax.files.named_policies import OPTIONS, policy_in, setting_names
from qbwk_jax.files.numbers import read_count
from qbwk_jax.files.own_code import is_reference
from qbwk_jax.files.toml import amount, entries, plain_floats, read_toml, table
from qbwk_jax.numerics.randomness import seed_key
from qbwk_jax.policies.door import own_batch
from qbwk_jax.policies.options import checked_batch
from qbwk_jax.policies.protocol import BasePolicy, Policy
from qbwk_jax.problems.catalog import CATALOG, random_problem
from qbwk_jax.problems.problem import Problem
from qbwk_jax.quantum.faults import QPU, Faults, qpu_record
from qbwk_jax.simulation.job import batch_of
from qbwk_jax.simulation.processor import require_fits
from qbwk_jax.simulation.world import CHARGES

_NEEDED = ("instances", "policies", "horizons", "seeds")
_LOG_KEYS = (
    "log",
    "label",
    "arm",
    "reward",
    "budget",
    "trials",
    "skip_bad_rows",
    "decimal",
    "encoding",
    "sheet",
    "blank",
    "means",
    "totals",
    "context",
    "propensity",
    "slots",
    "groups",
    "combine",
    "shared_rows",
    "phase",
    "limits",
)
Cell = tuple[int, int, int]  # The indices of an instance, a policy and a horizon.


class GridPolicy(NamedTuple):
    label: str
    policy: BasePolicy
    options: dict[str, Any] | None  # Those of `qb.policy`, or None for an object.

    @property
    def is_built_in(self) -> bool:
        """Whether its options alone say what it is."""
        return self.options is not None and not any(map(is_reference, self.options.values()))


@dataclasses.dataclass(frozen=True)
class Grid:
    instances: dict[str, Problem]
    policies: list[GridPolicy]
    horizons: list[int]
    seeds: int
    seed: int
    charge: str
    batch: float | None = None  # For each policy that has none of its own.
    qpus: dict[str, QPU] = dataclasses.field(default_factory=dict)  # By the label of an instance.
    delay: int = 0

    def batch_of(self, policy: BasePolicy, horizon: int) -> float | None:
        """The ρ of a cell, or None if it runs in rounds."""
        return cast(float | None, batch_of(policy, horizon, own_batch(policy) or self.batch))


def read_grid(source: str | os.PathLike[str] | Mapping[str, Any]) -> Grid:
    """Paths in a grid file are relative to that file. Code that it names is run."""
    if isinstance(source, Mapping):
        spec, where, folder = source, "the grid", Path()
    else:
        spec, where, folder = read_toml(Path(source)), str(source), Path(source).parent
    spec = table(
        plain_floats(spec),
        where,
        (*_NEEDED, "seed", "charge", "batch", "budget_scales", "qpu", "delay"),
        _NEEDED,
    )
    horizons = [
        read_count(f"{where}: a horizon", h, 1, limits.HORIZON)
        for h in entries(spec["horizons"], f"{where}: horizons")
    ]
    seeds = read_count(f"{where}: seeds", spec["seeds"], 1, limits.SEEDS)
    if (charge := spec.get("charge", "sample")) not in CHARGES:
        raise unknown_name("charge", charge, CHARGES, where)
    _require_few_cells(spec, where)
    policies = list(_policies(spec["policies"], folder, f"{where}: policies"))
    instances = list(_instances(spec["instances"], folder, f"{where}: instances"))
    if "budget_scales" in spec:
        scales = [
            amount(s, f"{where}: a budget scale", positive=True)
            for s in entries(spec["budget_scales"], f"{where}: budget_scales")
        ]
        instances = [
            (f"{label}(budget_scale={s:g})", p.with_budget(p.budget_per_round * s))
            for label, p in instances
            for s in scales
        ]
    qpus = {}
    if spec.get("qpu") is not None:
        placed = list(_on_processors(instances, spec["qpu"], f"{where}: qpu"))
        instances = [(label, problem) for label, problem, _ in placed]
        qpus = {label: qpu for label, _, qpu in placed}
    for kind, labels in (
        ("instance", [i[0] for i in instances]),
        ("policy", [p.label for p in policies]),
        ("horizon", horizons),
    ):
        label, uses = collections.Counter(labels).most_common(1)[0]
        if uses > 1:
            raise InputError(f"{where}: the {kind} {label} is listed {uses} times.")
    return Grid(
        dict(instances),
        policies,
        horizons,
        seeds,
        whole_number(f"{where}: seed", spec.get("seed", 0), 0, 2**32 - 1),
        charge,
        checked_batch(spec.get("batch")),
        qpus,
        read_count(f"{where}: delay", spec.get("delay", 0), 0, limits.DELAY),
    )


def _on_processors(
    instances: list[tuple[str, Problem]], value: Any, where: str
) -> Iterator[tuple[str, Problem, QPU]]:
    """A list of processors makes an instance of each problem on each, as `budget_scales` does."""
    several = isinstance(value, list | tuple)
    given = entries(value, where) if several else [value]
    for (label, problem), entry in itertools.product(instances, given):
        faults = None if isinstance(entry, QPU) else table(entry, where, Faults._fields)
        try:
            qpu = entry if faults is None else QPU(**faults)
            require_fits(qpu, len(problem.arms))
        except InputError as error:
            raise InputError(f"{where}, for {label}: {error}") from None
        shown = ", ".join(f"{name}={x}" for name, x in qpu_record(qpu).items() if qpu.has(name))
        yield f"{label} on QPU({shown})" if several else label, problem, qpu


def _require_few_cells(spec: Mapping[str, Any], where: str) -> None:
    """Counted before anything is built. What is malformed counts as one, and is refused later."""

    def listed(value: Any) -> int:
        return len(value) if isinstance(value, list | tuple | Mapping) else 1

    def total(value: Any, count: Callable[[Mapping[str, Any]], int]) -> int:
        if not isinstance(value, list | tuple):
            return listed(value)
        return sum(count(entry) if isinstance(entry, Mapping) else 1 for entry in value)

    def family(entry: Mapping[str, Any]) -> int:
        count = entry["random"].get("count") if isinstance(entry.get("random"), Mapping) else 1
        return int(count) if isinstance(count, int | float) and 1 <= count < math.inf else 1

    processors = len(spec["qpu"]) if isinstance(spec.get("qpu"), list | tuple) else 1
    sizes = (
        total(spec["instances"], family) * listed(spec.get("budget_scales")) * processors,
        total(spec["policies"], lambda entry: math.prod(map(listed, entry.values()))),
        listed(spec["horizons"]),
    )
    if math.prod(sizes) > limits.CELLS:
        raise InputError(
            f"{where} has {math.prod(sizes):,} cells: {sizes[0]:,} instances, {sizes[1]:,} "
            f"policies and {sizes[2]:,} horizons. The limit is {limits.CELLS:,}. Split it into "
            "several grids."
        )


def _objects(value: Any, kind: type) -> bool:
    return (
        isinstance(value, Mapping)
        and bool(value)
        and all(isinstance(item, kind) for item in value.values())
    )


def _instances(value: Any, folder: Path, where: str) -> Iterator[tuple[str, Problem]]:
    if _objects(value, Problem):
        yield from value.items()
        return
    for entry in entries(value, where):
        if isinstance(entry, str | os.PathLike):
            is_name = entry in CATALOG or not Path(entry).suffix
            yield str(entry), load(entry if is_name else folder / entry)
        elif "random" in table(entry, where, (*_LOG_KEYS, "random")):
            yield from _family(table(entry, where, ("random",))["random"], f"{where}: random")
        else:
            options = dict(table(entry, where, _LOG_KEYS, ("log", "reward")))
            log = options.pop("log")
            paths = [
                *map(str, entries(log, f"{where}: log") if isinstance(log, list | tuple) else [log])
            ]
            label = str(options.pop("label", " + ".join(paths)))
            yield label, load([folder / path for path in paths], **options)


def _family(value: Any, where: str) -> Iterator[tuple[str, Problem]]:
    spec = table(
        value,
        where,
        ("arms", "resources", "count", "budget_per_round", "seed"),
        ("arms", "resources"),
    )
    count, seed = (
        whole_number(f"{where}: {k}", spec.get(k, least), least, most)
        for k, least, most in (("count", 1, 100_000), ("seed", 0, 2**31 - 1))
    )
    rate = amount(spec.get("budget_per_round", 0.45), f"{where}: budget_per_round", positive=True)
    for index in range(count):
        problem = random_problem(
            seed_key(jax.random.key(seed), index), spec["arms"], spec["resources"], rate
        )
        yield (
            f"random({spec['arms']}x{spec['resources']}, budget={rate:g}, seed={seed})/{index}",
            problem,
        )


def _policies(value: Any, folder: Path, where: str) -> Iterator[GridPolicy]:
    if _objects(value, Policy):
        yield from (GridPolicy(label, item, None) for label, item in value.items())
        return
    for entry in entries(value, where):
        spec = dict(
            table({"name": entry} if isinstance(entry, str) else entry, where, needed=("name",))
        )
        name = str(spec.pop("name"))
        table(spec, f"{where}: {name}", (*OPTIONS, *setting_names(name, folder)))
        axes = [
            entries(v, f"{where}: {key}") if isinstance(v, list) else [v] for key, v in spec.items()
        ]
        for values in itertools.product(*axes):
            options = dict(zip(spec, values, strict=True))
            shown = ", ".join(f"{key}={v}" for key, v in options.items())
            yield GridPolicy(
                f"{name}({shown})" if shown else name,
                policy_in(folder, name, options),
                {"name": name, **options},
            )

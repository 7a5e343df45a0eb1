"""Problems in TOML."""

import collections
import itertools
import json
import math
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.files.numbers import read_count
from qbwk_jax.files.toml import amount, entries, plain_floats, read_toml, real, table
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.kinds import NO_REFUNDS
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.pairing import Pairing, offered, require_few_pairs
from qbwk_jax.problems.problem import Problem, assemble, offered_pairs, relabelled
from qbwk_jax.problems.table import Mixed, Table, warn_if_too_wide

_OF_SETS = ("slots", "combine")
_COIN_HINT = " Without `outcomes` it is the chance of a 1; list the outcomes to use other units."


def read_problem(
    path: Path, encoding: str | None = None, sets: Mapping[str, Any] | None = None
) -> Problem:
    """`sets` replace what the file says of them."""
    where = str(path)
    spec = table(
        read_toml(path, encoding),
        where,
        ("arms", "contexts", "budget", "budget_per_round", "horizon", *_OF_SETS),
    )
    horizon = None
    if "horizon" in spec:
        horizon = read_count(f"{where}: horizon", plain_floats(spec["horizon"]), 1, limits.HORIZON)
    budget = _budget(spec, horizon, where)
    if "contexts" in spec:
        pairing, listed = _contexts(spec, where)
    else:
        pairing, listed = (
            Pairing(),
            _named_arms(table(spec, where, needed=("arms",)), where, "group"),
        )
    whole_number(f"{where}: the number of resources", len(budget), 0, limits.RESOURCES)
    arms = [arm.entry for arm in listed]
    names = [arm.name for arm in listed[: len(listed) // len(pairing.names or [0])]]
    rows = [_arm(arm.entry, list(budget), arm.place) for arm in listed]
    tossed = (True, *(any(name in arm.get("cost", {}) for arm in arms) for name in budget))
    outcomes = _outcomes(rows, np.array(["outcomes" in arm for arm in arms]), tossed, where)
    try:
        signed = any((row[:, 1] < 0).any() for row in rows)
        problem = assemble(outcomes, list(budget.values()), names, list(budget), signed, pairing)
        groups = {arm.name: str(arm.entry["group"]) for arm in listed if "group" in arm.entry}
        stated = {key: plain_floats(spec[key]) for key in _OF_SETS if key in spec}
        problem = problem.with_sets(**{"groups": groups or None, **stated, **(sets or {})})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    warn_if_too_wide(outcomes, problem.resources)
    return relabelled(problem, horizon=horizon)


class _Arm(NamedTuple):
    name: str
    entry: Mapping[str, Any]
    place: str


def _name(entry: Mapping[str, Any], otherwise: str) -> str:
    return unicodedata.normalize("NFC", str(entry.get("name", otherwise)))


def _named_arms(spec: Mapping[str, Any], where: str, *more: str) -> list[_Arm]:
    listed, found = entries(spec["arms"], f"{where}: [[arms]]"), []
    whole_number(f"{where}: the number of arms", len(listed), 1, limits.ARMS)
    for index, entry in enumerate(listed):
        arm = table(
            entry, f"{where}, arm {index + 1}", ("name", "reward", "cost", "outcomes", *more)
        )
        name = _name(arm, f"arm{index}")
        found.append(_Arm(name, arm, f"{where}, arm '{name}'"))
    return found


def _contexts(spec: Mapping[str, Any], where: str) -> tuple[Pairing, list[_Arm]]:
    """With the pairs. Each context may list the arms in its own order."""
    if "arms" in spec:
        raise InputError(f"{where}: with [[contexts]], each lists its own [[contexts.arms]].")
    listed = entries(spec["contexts"], f"{where}: [[contexts]]")
    require_few_pairs(len(listed), 1, f"{where}: ")
    names, chances, own = [], [], []
    for index, entry in enumerate(listed):
        keys = ("name", "chance", "arms")
        context = table(entry, f"{where}, context {index + 1}", keys, keys[1:])
        names.append(_name(context, f"context{index}"))
        place = f"{where}, context '{names[-1]}'"
        chances.append(amount(context["chance"], f"{place}: chance", positive=True, most=1))
        own.append(_named_arms(context, place, "available"))
    if abs((total := math.fsum(chances)) - 1) > 1e-5:
        raise InputError(f"{where}: the contexts' chances sum to {total:.7g}, not to 1.")
    order = dict.fromkeys(arm.name for arms in own for arm in arms)
    for name, arms in zip(names, own, strict=True):
        uses = collections.Counter(arm.name for arm in arms)
        for arm in (arm for arm in order if uses[arm] > 1):
            raise InputError(f"{where}: the context '{name}' lists the arm '{arm}' twice or more.")
    for one in (one for arms in own for one in arms):
        if not isinstance(one.entry.get("available", True), bool):
            raise InputError(f"{one.place}: available must be true or false.")
    is_listed = [np.isin(list(order), [arm.name for arm in arms]) for arms in own]
    offered(np.ravel(is_listed), names, list(order), f"{where}: ")
    named = [{x.name: x for x in arms if x.entry.get("available", True)} for arms in own]
    nothing = _Arm("", {"outcomes": [{"probability": 1, "reward": 0}]}, where)
    if not any("outcomes" in arm.entry for arms in own for arm in arms):
        nothing = nothing._replace(entry={"reward": 0})
    pairs = [arms.get(name, nothing._replace(name=name)) for arms in named for name in order]
    return Pairing.of(chances, names, [[name in arms for name in order] for arms in named]), pairs


def _budget(spec: Mapping[str, Any], horizon: int | None, where: str) -> dict[str, float]:
    if "budget" in spec and "budget_per_round" in spec:
        raise InputError(f"{where}: give [budget] or [budget_per_round], not both.")
    key = "budget" if "budget" in spec else "budget_per_round"
    budget = table(spec.get(key, {}), f"{where}: [{key}]")
    for name in (name for name in _OF_SETS if name in budget and name not in spec):
        if name == "combine" or not any(name in str(arm) for arm in spec.get("arms", ())):
            raise InputError(f"{where}: `{name}` must stand at the top of the file, above [{key}].")
    if "horizon" in budget or (key == "budget" and horizon is None):
        raise InputError(
            f"{where}: `horizon` must stand at the top of the file, above [{key}]. Totals in "
            "[budget] need it."
        )
    rounds = horizon if key == "budget" and horizon is not None else 1
    return {
        name: amount(value, f"{where}: the budget of '{name}'", positive=True, most=math.inf)
        / rounds
        for name, value in budget.items()
    }


def _arm(arm: Mapping[str, Any], resources: list[str], where: str) -> np.ndarray:
    """Each outcome's probability, reward and costs as a row, or a Bernoulli arm's means."""

    def vector(entry: Mapping[str, Any], place: str, coin: bool) -> list[float]:
        costs = table(entry.get("cost", {}), f"{place}: cost", resources, kind="resource")
        reward = table(entry, place, needed=("reward",))["reward"]
        return [
            _value(reward, f"{place}: reward", coin, signed=True),
            *(
                _value(costs.get(name, 0), f"{place}: the cost in '{name}'", coin, signed=False)
                for name in resources
            ),
        ]

    if "outcomes" not in arm:
        return np.array([[1.0, *vector(arm, where, coin=True)]])
    if "reward" in arm or "cost" in arm:
        raise InputError(f"{where}: give `outcomes`, or `reward` and `cost`, not both.")
    listed = entries(arm["outcomes"], f"{where}: outcomes")
    whole_number(f"{where}: the number of outcomes", len(listed), 1, limits.OUTCOMES)
    rows = []
    for index, entry in enumerate(listed, 1):
        place = f"{where}, outcome {index}"
        outcome = table(entry, place, ("probability", "reward", "cost"), ("probability",))
        rows.append(
            [
                amount(outcome["probability"], f"{place}: probability", most=1),
                *vector(outcome, place, coin=False),
            ]
        )
    if abs((total := math.fsum(row[0] for row in rows)) - 1) > 1e-5:
        raise InputError(f"{where}: the probabilities sum to {total:.7g}, not to 1.")
    return np.array(rows)


def _value(given: Any, where: str, coin: bool, signed: bool) -> float:
    number = real(given, where)
    if number < 0 and not signed:
        raise InputError(f"{where} must be at least 0, but it is {given}. {NO_REFUNDS}.")
    if coin:
        return amount(given, where, most=1, hint=_COIN_HINT)
    return number if -1e30 <= number < 0 else amount(given, where)


def _outcomes(
    rows: list[np.ndarray], tabulated: np.ndarray, tossed: tuple[bool, ...], where: str
) -> Outcomes:
    coins = Bernoulli(as_float(np.stack([arm[0, 1:] for arm in rows], axis=1) * ~tabulated))
    if not tabulated.any():
        return coins
    counts = [len(arm) for arm in rows]
    shape = (rows[0].shape[1], max(counts), len(rows))
    whole_number(
        f"{where}: arms times outcomes times resources", math.prod(shape), 1, limits.TABLE_ENTRIES
    )
    padded = np.zeros(shape)
    for index, arm in enumerate(rows):
        padded[:, : len(arm), index] = arm.T
    listed = Table(
        as_float(padded[0]), as_float(padded[1:] * tabulated), jnp.array(counts, jnp.int32)
    )
    return listed if tabulated.all() else Mixed(coins, listed, jnp.asarray(tabulated), tossed)


def problem_text(problem: Problem) -> str:
    """A Bernoulli or tabulated problem as the TOML that `read_problem` takes."""

    def quoted(name: str) -> str:
        return json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")

    def fields(vector: np.ndarray) -> tuple[str, str]:
        costs = ", ".join(
            f"{quoted(name)} = {value:.7g}"
            for name, value in zip(problem.resources, vector[1:], strict=True)
        )
        return f"reward = {vector[0]:.7g}", f"cost = {{ {costs} }}"

    rates = zip(problem.resources, np.asarray(problem.budget_per_round), strict=True)
    lines, outcomes = (
        ["[budget_per_round]", *(f"{quoted(name)} = {rate:.7g}" for name, rate in rates)],
        problem.outcomes,
    )
    if (sets := problem.sets) is not None:
        lines = [f"slots = {sets.slots}", f"combine = {quoted(sets.combine)}", "", *lines]
    is_offered = offered_pairs(problem)
    for arm, (context, name) in enumerate(
        itertools.product(range(len(problem.contexts) or 1), problem.arms)
    ):
        if problem.context_chances is not None and name == problem.arms[0]:
            lines += ["", "[[contexts]]", f"name = {quoted(problem.contexts[context])}"]
            lines += [f"chance = {float(problem.context_chances[context]):.7g}"]
        lines += ["", f"[[{'contexts.' * bool(problem.contexts)}arms]]", f"name = {quoted(name)}"]
        if sets is not None and sets.has_groups:
            lines += [f"group = {sets.groups[arm]}"]
        if not is_offered[arm]:
            lines += ["available = false"]
            continue
        if not isinstance(outcomes, Table):
            lines += fields(np.asarray(outcomes.means())[:, arm])
            continue
        chances, values = (
            np.asarray(outcomes.chances())[:, arm],
            np.asarray(outcomes.values)[:, :, arm],
        )
        listed = (
            f"  {{ probability = {chances[k]:.7g}, {', '.join(fields(values[:, k]))} }},"
            for k in range(int(outcomes.counts[arm]))
        )
        lines += ["outcomes = [", *listed, "]"]
    return "\n".join(lines) + "\n"

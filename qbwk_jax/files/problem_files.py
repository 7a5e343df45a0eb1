"""Problems in TOML."""

import collections
import contextlib
import math
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qbwk_jax.base import features, limits
from qbwk_jax.base.errors import InputError, unknown_name, whole_number
from qbwk_jax.files.numbers import read_count
from qbwk_jax.files.toml import amount, entries, plain_floats, read_toml, real, table
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.kinds import KINDS, NO_REFUNDS, SOFT, checked_kinds, kinds_by_name
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.pairing import Pairing, offered, require_few_pairs
from qbwk_jax.problems.poisson import Poisson
from qbwk_jax.problems.problem import Problem, assemble, relabelled
from qbwk_jax.problems.table import Mixed, Table, coins_of, warn_if_too_wide

_OF_SETS = ("slots", "combine")
_COIN_HINT = " Without `outcomes` it is the chance of a 1; list the outcomes to use other units."


def read_problem(
    path: Path,
    encoding: str | None = None,
    sets: Mapping[str, Any] | None = None,
    kinds: Mapping[str, str] | None = None,
) -> Problem:
    """`sets` and the `kinds` of limit replace what the file says of them."""
    where = str(path)
    keys = "arms", "contexts", "phases", "budget", "budget_per_round", "limits", "horizon"
    spec, horizon = table(read_toml(path, encoding), where, (*keys, *_OF_SETS)), None
    if "horizon" in spec:
        horizon = read_count(f"{where}: horizon", plain_floats(spec["horizon"]), 1, limits.HORIZON)
    kinds = {**table(spec.get("limits", {}), f"{where}: [limits]"), **(kinds or {})}
    resources = _Resources(_budget(spec, horizon, where, kinds), kinds)
    whole_number(f"{where}: the number of resources", len(resources.budget), 0, limits.RESOURCES)
    if len(parts := [key for key in keys[:3] if key in spec]) > 1:
        if "arms" not in parts:
            features.require_together(features.PHASES, features.CONTEXTS)
        raise InputError(f"{where}: with [[{parts[1]}]], each lists its own [[{parts[1]}.arms]].")
    if "phases" in spec:
        problem, listed = _phases(spec, resources, where), list[_Arm]()
    elif "contexts" in spec:
        pairing, listed = _contexts(spec, where)
        problem = _problem(listed, pairing, resources, where)
    else:
        listed = _named_arms(table(spec, where, needed=("arms",)), where, "group", "rate")
        problem = _problem(listed, Pairing(), resources, where)
    groups = {arm.name: str(arm.entry["group"]) for arm in listed if "group" in arm.entry}
    stated = {key: plain_floats(spec[key]) for key in _OF_SETS if key in spec}
    with _placed(where):
        problem = problem.with_sets(**{"groups": groups or None, **stated, **(sets or {})})
    warn_if_too_wide(problem.outcomes, problem.resources)
    return relabelled(problem, horizon=horizon)


@contextlib.contextmanager
def _placed(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


class _Resources(NamedTuple):
    budget: dict[str, float]
    kinds: Mapping[str, str]

    @property
    def signed(self) -> dict[str, bool]:
        return {name: self.kinds.get(name) in SOFT for name in self.budget}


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


def _problem(listed: list[_Arm], pairing: Pairing, resources: _Resources, where: str) -> Problem:
    (budget, _), arms = resources, [arm.entry for arm in listed]
    names = [arm.name for arm in listed[: len(listed) // len(pairing.names or [0])]]
    rows = [_arm(arm.entry, resources.signed, arm.place) for arm in listed]
    rates = [amount(x.entry["rate"], f"{x.place}: rate") for x in listed if "rate" in x.entry]
    tabulated, firsts = np.array(["outcomes" in arm for arm in arms]), [row[0, 1:] for row in rows]
    if rates and (len(rates) < len(arms) or tabulated.any()):
        raise InputError(
            f"{where}: if one arm has a `rate`, all need one, and none has `outcomes`."
        )
    with _placed(where):
        kinds = checked_kinds(kinds_by_name(resources.kinds, list(budget)), len(budget))
        outcomes: Outcomes
        if rates:
            outcomes = Poisson.of(as_float(rates), as_float(np.transpose(firsts)), None)
        elif tabulated.any():
            tossed = (True, *(any(name in arm.get("cost", {}) for arm in arms) for name in budget))
            outcomes = _tables(rows, tabulated, tossed)
        else:
            outcomes = coins_of(as_float(np.transpose(firsts)), kinds)
        signed = any((row[:, 1] < 0).any() for row in rows)
        return assemble(
            outcomes, list(budget.values()), names, list(budget), signed, pairing, kinds
        )


def _phases(spec: Mapping[str, Any], resources: _Resources, where: str) -> Problem:
    """Each may list the arms in its own order."""
    names, shares, problems = [], [], list[Problem]()
    for index, entry in enumerate(entries(spec["phases"], f"{where}: [[phases]]")):
        phase = table(entry, f"{where}, phase {index + 1}", ("name", "share", "arms"), ("arms",))
        names.append(_name(phase, f"phase{index}"))
        place = f"{where}, phase '{names[-1]}'"
        if "share" in phase:
            shares.append(amount(phase["share"], f"{place}: share", positive=True, most=1))
        order = {name: at for at, name in enumerate(problems[0].arms if problems else ())}
        arms = sorted(
            _named_arms(phase, place, "rate"), key=lambda x: order.get(x.name, len(order))
        )
        problems.append(_problem(arms, Pairing(), resources, place))
    if 0 < len(shares) < len(problems):
        raise InputError(f"{where}: give a `share` for every phase, or for none.")
    with _placed(where):
        return Problem.phases(problems, shares or None, names=names)


def _contexts(spec: Mapping[str, Any], where: str) -> tuple[Pairing, list[_Arm]]:
    """With the pairs. Each context may list the arms in its own order."""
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


def _budget(
    spec: Mapping[str, Any], horizon: int | None, where: str, kinds: Mapping[str, str]
) -> dict[str, float]:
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
        name: checked_amount(value, f"{where}: the budget of '{name}'", kinds.get(name)) / rounds
        for name, value in budget.items()
    }


def checked_amount(budget: Any, where: str, kind: str | None) -> float:
    if kind in SOFT and abs(number := real(budget, where)) < 1e30:
        return number
    if kind is not None and kind not in KINDS:
        raise unknown_name("kind of limit", kind, KINDS, where)
    return amount(budget, where, positive=True, most=math.inf)


def _arm(arm: Mapping[str, Any], resources: dict[str, bool], where: str) -> np.ndarray:
    """Each outcome's probability, reward and costs as a row; or a coin's means, or one sale's.

    `resources` says which may be negative.
    """

    def vector(entry: Mapping[str, Any], place: str, coin: bool) -> list[float]:
        costs = table(entry.get("cost", {}), f"{place}: cost", list(resources), kind="resource")
        reward = table(entry, place, needed=("reward",))["reward"]
        return [
            _value(reward, f"{place}: reward", coin, signed=None),
            *(
                _value(costs.get(name, 0), f"{place}: the cost in '{name}'", coin, signed)
                for name, signed in resources.items()
            ),
        ]

    if "outcomes" not in arm:
        return np.array([[1.0, *vector(arm, where, coin="rate" not in arm)]])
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


def _value(given: Any, where: str, coin: bool, signed: bool | None) -> float:
    """A reward's `signed` is None: it may be negative, but not as a coin."""
    number = real(given, where)
    if number < 0 and signed is False:
        raise InputError(f"{where} must be at least 0, but it is {given}. {NO_REFUNDS}.")
    if coin and not (signed and -1 <= number < 0):
        return amount(given, where, most=1, hint=_COIN_HINT)
    return number if -1e30 <= number < 0 else amount(given, where)


def _tables(rows: list[np.ndarray], tabulated: np.ndarray, tossed: tuple[bool, ...]) -> Outcomes:
    means = np.stack([arm[0, 1:] for arm in rows], axis=1) * ~tabulated
    if (means < 0).any():
        raise InputError("beside arms with `outcomes`, one with a negative cost must list its own.")
    coins = Bernoulli(as_float(means))
    counts = [len(arm) for arm in rows]
    shape = (rows[0].shape[1], max(counts), len(rows))
    whole_number("arms times outcomes times resources", math.prod(shape), 1, limits.TABLE_ENTRIES)
    padded = np.zeros(shape)
    for index, arm in enumerate(rows):
        padded[:, : len(arm), index] = arm.T
    listed = Table(
        as_float(padded[0]), as_float(padded[1:] * tabulated), jnp.array(counts, jnp.int32)
    )
    return listed if tabulated.all() else Mixed(coins, listed, jnp.asarray(tabulated), tossed)

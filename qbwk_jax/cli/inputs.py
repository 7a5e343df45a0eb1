"""From the words on a command line to problems, policies and counts."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qbwk_jax.base import features, limits
from qbwk_jax.base.errors import InputError, InputWarning, unknown_name
from qbwk_jax.files.loading import load
from qbwk_jax.files.named_policies import policy, setting_names
from qbwk_jax.files.numbers import read_count, read_number, why_unreadable
from qbwk_jax.policies.allocator import DEFAULT_BATCH
from qbwk_jax.policies.names import POLICIES
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.problems.problem import Problem
from qbwk_jax.quantum.estimator import LEARN
from qbwk_jax.quantum.faults import QPU, Faults
from qbwk_jax.sweeps.progress import say

Given = Mapping[str, Any]  # A command's parameters, by name.
_BLOCKS_PAY_FROM, _MANY_ROUNDS = 10**5, 10**9
_LOG_OPTIONS = (
    "arm", "reward", "trials", "skip_bad_rows", "decimal", "encoding", "sheet", "means", "totals",
    "context", "propensity", "phase",
)  # fmt: skip
_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def problem_of(given: Given, instance: str | list[str] | None = None) -> Problem:
    budget = {
        name: _amount(f"--budget {name}", text, given["decimal"])
        for name, text in _pairs("--budget", given["budget"]).items()
    }
    blank = given["blank"] and _amount("--blank", given["blank"], given["decimal"])
    options = {name: given[name] for name in _LOG_OPTIONS}
    options |= {name: given.get(name) for name in ("slots", "combine", "shared_rows")}
    options["groups"] = _pairs("--group", given.get("group")) or None
    options["limits"] = _pairs("--limit", given["limit"])
    return load(instance or given["instance"], budget=budget, blank=blank, **options)


def _pairs(option: str, words: Sequence[str] | None) -> dict[str, str]:
    pairs = {}
    for word in words or ():
        name, _, value = (part.strip() for part in word.rpartition("="))
        if not name or not value:
            raise InputError(f"{option} takes NAME=VALUE, but it got '{word}'.")
        if name in pairs:
            raise InputError(f"{option} names '{name}' twice.")
        pairs[name] = value
    return pairs


def _amount(option: str, text: str, decimal: str | None = None) -> float:
    if text.lower() == "inf":
        return math.inf
    point, comma, _ = read_number(text)
    if math.isnan(point) and math.isnan(comma):
        raise InputError(f"{option} must be a number, but '{text}' {why_unreadable(text)}.")
    unclear = point > comma if decimal is None else decimal == "," and point < comma
    if unclear:
        raise InputError(
            f"{option}={text} could be {point:g} or {comma:g}. Write it without a thousands "
            "separator."
        )
    return comma if math.isnan(point) or (decimal == "," and not math.isnan(comma)) else point


def horizon_of(given: Given, problem: Problem, default: int = 10_000) -> int:
    own = problem.labels.horizon
    if given["horizon"] is None:
        return own or default
    horizon = read_count("--horizon", given["horizon"], 1, limits.HORIZON)
    if own is not None and own != horizon:
        warnings.warn(
            f"The file's horizon is {own:,}. Its budgets are kept per round, so their totals "
            "scale with --horizon.",
            InputWarning,
            stacklevel=2,
        )
    return horizon


def count_of(given: Given, name: str, default: int, least: int = 1) -> int:
    return (
        default
        if given[name] is None
        else read_count(f"--{name.replace('_', '-')}", given[name], least, limits.SEEDS)
    )


def _setting(name: str, text: str) -> Any:
    """A whole number stays one, since a user's policy may take it as a size."""
    if text.isalpha():
        return {"true": True, "false": False}.get(text.lower(), text)
    return int(text) if text.isdecimal() else _amount(f"--set {name}", text)


def noise_of(text: str) -> float | str:
    if text.lower() == LEARN:
        return LEARN
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--noise takes a rate such as 0.01, or {LEARN}, not '{text}'.") from None


def qpu_of(given: Given) -> QPU | None:
    faults: dict[str, Any] = {}
    for name, text in _pairs("--qpu", given["qpu"]).items():
        if (fault := name.replace("-", "_")) not in Faults._fields:
            raise unknown_name("fault", name, Faults._fields, "--qpu")
        try:
            values = [float(part) for part in text.strip("()[]").split(",")]
        except ValueError:
            raise InputError(
                f"--qpu {name} takes numbers such as 0.01, with commas between them, not '{text}'."
            ) from None
        faults[fault] = values[0] if len(values) == 1 else values
    return QPU(**faults) if faults else None


def policies_of(given: Given, chosen: Sequence[str]) -> dict[str, BasePolicy]:
    settings: dict[str, Any] = {
        name: _setting(name, text) for name, text in _pairs("--set", given["settings"]).items()
    }
    if given.get("memory") is not None:
        settings["memory"] = read_count("--memory", given["memory"], 1, limits.HORIZON)
        for name in set(chosen) & set(POLICIES):
            features.require_together(features.MEMORY, *POLICIES[name][0]._kind)
    known = {name: setting_names(name, Path()) for name in chosen}
    for setting in settings:
        if not any(setting in own for own in known.values()):
            raise unknown_name(
                "setting", setting, dict.fromkeys(s for own in known.values() for s in own)
            )
    options = {
        name: given[name]
        for name in ("estimator", "backend", "lp", "lp_eps", "bias", "batch")
        if name in given
    }
    if given["noise"] is not None:
        options["noise"] = noise_of(given["noise"])
    if given["max_run"] is not None:
        options["max_run"] = read_count("--max-run", given["max_run"], 1, limits.ROUNDS)
    return {
        name: policy(name, **options, **{key: v for key, v in settings.items() if key in own})
        for name, own in known.items()
    }


def advise_on_pace(given: Given, horizon: int, runs: int) -> None:
    """Said before the work starts, while it can still be changed."""
    needs_rounds = given.get("backend") == "statevector" or given.get("delay")
    if given["batch"] is not None or needs_rounds:
        return
    if horizon > limits.ROUNDS:
        say(f"Beyond T = {limits.ROUNDS:,}, policies run in blocks: --batch {DEFAULT_BATCH}.")
    elif horizon >= _BLOCKS_PAY_FROM and horizon * runs >= _MANY_ROUNDS:
        say(
            f"This is {horizon * runs:.0e} rounds, one by one. With --batch {DEFAULT_BATCH} the "
            "policies decide in blocks, which is far faster and changes their regret a little."
        )


def require_writable(path: Path | None, figure: bool = False) -> None:
    """Checked before the work, so that a typing error does not cost a long run."""
    if path is None:
        return
    if figure and path.suffix.lower() not in _FIGURES:
        raise InputError(
            f"A figure's name must end in one of {', '.join(_FIGURES)}, but it is {path}."
        )
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: the folder {path.parent} is missing or read-only.")

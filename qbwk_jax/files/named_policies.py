"""A policy from its name and options: a built-in one, or one in the user's own code."""

import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qbwk_jax.base.errors import InputError, InputWarning, unknown_name
from qbwk_jax.files.own_code import is_reference, referred
from qbwk_jax.learners.intervals import ClassicalEstimator
from qbwk_jax.lp import Solver, solver
from qbwk_jax.policies import names
from qbwk_jax.policies.protocol import BasePolicy, Policy
from qbwk_jax.quantum.estimator import QuantumEstimator

OPTIONS = ("estimator", "backend", "noise", "max_run", "lp", "lp_eps", "batch", "bias")
_HARDWARE = ("backend", "noise", "max_run", "bias")
_DEFAULTS = {"backend": "law", "lp": "simplex"}


def policy(
    name: str,
    *,
    estimator: str | None = None,
    backend: str = "law",
    noise: float | str | None = None,
    max_run: int | None = None,
    lp: str = "simplex",
    lp_eps: float | None = None,
    batch: float | None = None,
    bias: float | None = None,
    **settings: Any,
) -> BasePolicy:
    """A policy by name.

    Each named option applies where it can, so one set serves a whole comparison.

    Args:
        name: such as `"q-primal-dual"`; `qbwk list` gives them all. `"FILE.py:NAME"` and
            `"MODULE:NAME"` run that code, and take a policy, or a class or function that builds
            one. It is given each option for which it has an argument.
        estimator: a quantum one's name, for quantum policies other than `q-shots` and
            `q-threshold`; or a classical one's, for every classical interval. Yours is named
            as a policy is.
        backend: `"law"` or `"statevector"`, for quantum policies.
        noise: the depolarising rate of a coherent query that the policy assumes. With `"learn"`,
            `q-shots` learns it and the readout errors from its shots.
        max_run: the most queries in one circuit.
        lp: the solver's name, for policies that solve LPs. Yours is named as a policy is.
        lp_eps: that solver's accuracy.
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.
        bias: for `q-shots`, the largest over-rotation to allow for, in radians.
        **settings: go to the policy's class.

    Returns:
        The policy.

    Examples:
        >>> type(qb.policy("q-ucb", noise=1e-4, width=0.5)).__name__
        'UCB'
    """
    options = estimator, backend, noise, max_run, lp, lp_eps, batch, bias
    return policy_in(Path(), name, dict(zip(OPTIONS, options, strict=True)) | settings)


def policy_in(folder: Path, name: str, given: dict[str, Any]) -> BasePolicy:
    """`policy`, with the user's files looked for in `folder`."""
    if not isinstance(name, str):
        raise InputError(f"A policy's name is needed, such as 'thompson', not {name!r}.")
    options = {key: v for key, v in given.items() if key in OPTIONS and v is not None}
    options = {key: value for key, value in options.items() if not _is_default(key, value)}
    settings = {key: value for key, value in given.items() if key not in OPTIONS}
    hardware = {key: options[key] for key in _HARDWARE if key in options}
    if is_reference(own := options.get("estimator")):
        kinds = QuantumEstimator, ClassicalEstimator
        options["estimator"] = _built(str(own), folder, kinds, hardware, {})[0]
    if is_reference(own := options.get("lp")):
        accuracy = {"eps": options["lp_eps"]} if "lp_eps" in options else {}
        options["lp"] = _built(str(own), folder, (Solver,), accuracy, {})[0]
    if not is_reference(name):
        return names.policy(name, **options, **settings)
    built, taken = _built(name, folder, (Policy,), _offered(options, hardware), settings)
    _speak_of_unused(name, built, options, taken)
    return built


def setting_names(name: str, folder: Path) -> list[str]:
    if not is_reference(name):
        return names.setting_names(name)
    return [key for key in argument_names(name, folder) if key not in OPTIONS]


def argument_names(reference: str, folder: Path) -> list[str]:
    return list(_arguments(referred(reference, folder)))


def _is_default(option: str, value: Any) -> bool:
    return isinstance(value, str) and value == _DEFAULTS.get(option)


def _offered(options: dict[str, Any], hardware: dict[str, Any]) -> dict[str, Any]:
    """The options as a policy's own arguments would take them."""
    offered = {key: value for key, value in options.items() if key != "lp"}
    if isinstance(estimator := options.get("estimator"), str):
        offered["estimator"] = names.estimator_named(estimator, **hardware)
    if (lp := options.get("lp")) is not None:
        offered["solver"] = solver(lp, options.get("lp_eps")) if isinstance(lp, str) else lp
    return offered


def _speak_of_unused(
    name: str, built: BasePolicy, options: dict[str, Any], taken: set[str]
) -> None:
    if "batch" in options and "batch" not in taken:
        raise InputError(f"{name} has no argument `batch`. Give it a static field of that name.")
    is_quantum = names.has_quantum_part(built) and "estimator" not in taken
    lost = [key for key in (*_HARDWARE, "estimator") if is_quantum and key in options]
    lost += ["solver"] if "lp" in options else []
    if lost := [key for key in lost if key not in taken]:
        warnings.warn(
            f"{name} has no argument {' or '.join(lost)}, so it runs without that option. To "
            "take it, give it a field of that name.",
            InputWarning,
            stacklevel=4,
        )


def _arguments(source: Any) -> dict[str, inspect.Parameter]:
    """Those that can be given by name. A finished object has none."""
    if isinstance(source, Policy) or not callable(source):
        return {}
    found = dict(inspect.signature(source).parameters)
    named = {key: p for key, p in found.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    return {key: p for key, p in named.items() if key not in ("self", "learner")}


def _built(
    reference: str,
    folder: Path,
    kinds: tuple[type, ...],
    offered: dict[str, Any],
    settings: dict[str, Any],
) -> tuple[Any, set[str]]:
    """The object, and which of the `offered` options went into it."""
    source: Callable[..., Any] = referred(reference, folder)
    finished = isinstance(source, kinds) or not callable(source)
    known = {} if finished else _arguments(source)
    for setting in settings:
        if setting not in known:
            raise unknown_name(f"setting of {reference}", setting, known)
    taken = {key: value for key, value in offered.items() if key in known}
    try:
        built = source if finished else source(**taken, **settings)
    except TypeError as error:
        raise InputError(f"Cannot build {reference}: {error}") from error
    if not isinstance(built, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(
            f"{reference} must be a {wanted}, or a class or function that builds one, but it gives "
            f"a value of type {type(built).__name__}."
        )
    return built, set(taken)

"""One entry point for catalog names, TOML files and logs."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from qbwk_jax.base import features
from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.files.headers import ARM, CONTEXT, SLOT, Wanted, plain
from qbwk_jax.files.numbers import require_mark
from qbwk_jax.files.problem_files import checked_amount, read_problem
from qbwk_jax.files.text import is_there, path_of
from qbwk_jax.files.toml import table
from qbwk_jax.problems.catalog import CATALOG, from_catalog
from qbwk_jax.problems.kinds import kinds_by_name
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.sets import Groups, Sets

if TYPE_CHECKING:
    import pandas as pd

    Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def load(
    source: "Source | Sequence[Source]",
    *,
    arm: str | None = None,
    reward: str | None = None,
    budget: Mapping[str, float] | None = None,
    trials: str | None = None,
    skip_bad_rows: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    blank: float | None = None,
    means: str | Sequence[str] = (),
    totals: str | Sequence[str] = (),
    context: str | Sequence[str] | None = None,
    propensity: str | None = None,
    slots: int | None = None,
    groups: Groups = None,
    combine: str | None = None,
    shared_rows: bool | None = None,
    phase: str | None = None,
    limits: Mapping[str, str] | None = None,
) -> Problem:
    """A problem from the catalog, from a TOML file, or from a log of pulls or of their totals.

    Args:
        source: a catalog name, a path, a pandas DataFrame, or a list of logs. A log may be CSV,
            TSV, xlsx, Parquet, JSON Lines or ARFF.
        arm: a log's column of arm names. Without it, each of several files or sheets is an arm.
        reward: a log's column of rewards. In a wide table, a pattern such as `"score_{arm}"` or
            `"score_{context}"`.
        budget: for each of a log's cost columns or patterns, the budget for one round.
        trials: the column that counts the pulls whose totals each row holds.
        skip_bad_rows: leave out, and count in a warning, rows with a missing or unreadable value.
        decimal: the decimal mark, `"."` or `","`, where the file leaves it open.
        encoding: of a text file that is neither UTF-8 nor UTF-16.
        sheet: of a workbook in which several have the columns.
        blank: the number that an empty cell of a reward or a cost stands for.
        means: with `trials`, the columns that hold the mean of a row's pulls, and not their total.
        totals: with `trials`, columns that do hold totals, though they look like means.
        context: a log's column that says what is known of a round before its arm is chosen. With
            a list of columns, each combination of their values is a context.
        propensity: the column of the chances with which a log's arms were chosen. Among the rows
            of an arm, each then weighs by the inverse of its chance.
        slots: as for `Problem.with_sets`. It replaces that of a named problem or a file.
        groups: likewise.
        combine: likewise.
        shared_rows: likewise. By default, the arms of a table with a column for each share them.
        phase: a log's column whose values are phases. Numbers and ISO dates follow in rising
            order, and anything else as it first appears. Each has its share of the rows.
        limits: the kind of limit, for each resource or cost column that has another than `"stop"`.
            It replaces that of a named problem or a file.

    Returns:
        The problem, in the file's own units and names.

    Examples:
        >>> qb.load("pricing").resources
        ('stock',)
    """
    words = {
        "arm": arm,
        "reward": reward,
        "trials": trials,
        "propensity": propensity,
        "phase": phase,
    }
    for name, word in (words | {"decimal": decimal, "encoding": encoding, "sheet": sheet}).items():
        if not isinstance(word, str | None):
            raise InputError(f"{name} must be text, but it is {word!r}.")
    contexts, kinds = _columns("context", context), dict(table(limits or {}, "limits"))
    if phase is not None and (contexts or CONTEXT in (reward or "")):
        features.require_together(features.PHASES, features.CONTEXTS)
    given = {"slots": slots, "groups": groups, "combine": combine, "shared_rows": shared_rows}
    sets: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    sources = list(source) if isinstance(source, list | tuple) else [source]
    for one in sources:
        text = os.fspath(one) if isinstance(one, str | os.PathLike) else ""
        is_named = isinstance(one, str) and one in CATALOG
        if not is_named and not text.lower().endswith(".toml"):
            continue
        if len(sources) > 1:
            raise InputError(f"Only logs can be read together, and '{text}' is a whole problem.")
        if budget or contexts or any(word is not None for word in words.values()):
            raise InputError(
                "--arm, --reward and --budget are for logs, as are --trials, --context, --phase "
                f"and --propensity, and '{text}' is a whole problem."
            )
        if not is_named:
            return read_problem(Path(text), encoding, sets, kinds)
        problem = from_catalog(text).with_limits(kinds) if kinds else from_catalog(text)
        return problem.with_sets(**_arguments_of(problem.sets) | sets)
    # Only a log should wait for pandas.
    from qbwk_jax.files.logs import NEEDS_COLUMNS, Reading, read_logs
    from qbwk_jax.files.tables import may_hold_sheets

    logs = _logs(sources)
    rates = {
        str(name): checked_amount(_python(rate), f"The budget of '{name}'", kinds.get(name))
        for name, rate in table(budget or {}, "budget").items()
    }
    further = (name for name in (propensity, trials) if name is not None)
    wanted = Wanted(arm, (reward or "", *rates, *further), contexts if phase is None else (phase,))
    if reward is None:
        may_hold_sheets(logs[0])  # A file in another format is better told so.
        raise InputError(NEEDS_COLUMNS)
    _require_one_shape(wanted, propensity)
    require_mark(decimal)
    if blank is not None and not _is_finite(blank := _python(blank)):
        raise InputError(f"blank must be a finite number, but it is {blank!r}.")
    outcomes = [reward, *rates] if trials is not None else None
    stated = _stated("means", means, outcomes), _stated("totals", totals, outcomes)
    for number in stated[0] & stated[1]:
        raise InputError(f"'{wanted.numbers[number]}' is given both as --means and as --totals.")
    options = skip_bad_rows, decimal, encoding, sheet, blank
    reading = Reading(wanted, trials is not None, propensity is not None, *options, *stated)
    reading = reading._replace(kinds=kinds_by_name(kinds, list(rates)), phased=phase is not None)
    problem = read_logs(logs, reading, rates)
    is_wide = wanted.slot == ARM and trials is None and shared_rows is None
    if is_wide and skip_bad_rows and Sets.of(problem.arms, slots, groups, combine or "sum"):
        raise InputError(
            "--skip-bad-rows leaves out single cells, so the arms would no longer share their "
            "rows. Mend or delete those rows, use --blank, or give --no-shared-rows."
        )
    return problem.with_sets(**sets | {"shared_rows": True} if is_wide else sets)


def _arguments_of(sets: Sets | None) -> dict[str, Any]:
    return (
        {}
        if sets is None
        else {"slots": sets.slots, "groups": sets.groups, "combine": sets.combine}
    )


def _require_one_shape(wanted: Wanted, propensity: str | None) -> None:
    slots = [SLOT.findall(name) for name in wanted.numbers]
    if any(own not in ([], [wanted.slot]) for own in slots):
        raise InputError(
            "{arm} or {context} stands once in a column's name, and only one of the two can be "
            "used. If a table has columns for both, turn it into one with a row for each arm."
        )
    if wanted.slot == ARM and wanted.arm is not None:
        raise InputError(
            "{arm} is for a table with a column for each arm. It cannot go with --arm."
        )
    if propensity is None:
        return
    if wanted.slot is not None:
        raise InputError(
            f"--propensity is for a log in which each row chose one arm. With {wanted.slot}, a row "
            "holds several pulls."
        )
    if [*map(plain, wanted.columns)].count(plain(propensity)) > 1:
        raise InputError(f"The column '{propensity}' cannot be the propensity too.")


def _columns(option: str, names: object) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else [] if names is None else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must name one column or a list of them, but it is {names!r}.")
    return tuple(names)


def _is_finite(number: object) -> bool:
    return type(number) in (int, float) and abs(cast(float, number)) < 1e30


def _stated(option: str, given: object, outcomes: Sequence[str] | None) -> frozenset[int]:
    """The places of these columns among the reward and the costs."""
    names = _columns(option, given or None)
    if outcomes is None:
        if names:
            raise InputError(f"--{option} needs --trials. Without it, each row is one pull.")
        return frozenset()
    for name in names:
        if plain(name) not in map(plain, outcomes):
            raise unknown_name("reward or cost", name, outcomes, f"--{option}")
    return frozenset(i for i, name in enumerate(outcomes) if plain(name) in map(plain, names))


def _logs(sources: Sequence[object]) -> "list[Path | pd.DataFrame]":
    import pandas as pd

    logs: list[Path | pd.DataFrame] = []
    seen: set[str] = set()
    for source in sources or [sources]:
        if isinstance(source, pd.DataFrame):
            logs.append(source)
            continue
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"A catalog name, a path or a DataFrame is needed, not {type(source).__name__}."
            )
        logs.append(path := path_of(source))
        if not is_there(path):
            if path.suffix or len(path.parts) > 1:
                raise InputError(f"There is no file {path}.")
            raise unknown_name("catalog problem", str(source), CATALOG)
        if os.path.realpath(path) in seen:
            raise InputError(f"{path} is given twice.")
        seen.add(os.path.realpath(path))
    return logs


def _python(number: object) -> Any:
    return number.item() if hasattr(number, "item") else number

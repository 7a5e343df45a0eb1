"""Warnings about a table that can be read, but may not mean what it was read as."""

import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from qbwk_jax.base.errors import InputWarning
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.headers import plain
from qbwk_jax.files.numbers import read_number

TOTAL = (
    r"totals?|totale|sum|summe|somme|gesamt|gesamtergebnis|zwischensumme|итого|合計|合计|总计|小計"
)
_TRIALS = re.compile(
    r"(^| )(visitors?|visits|impressions?|impr|trials|sessions|users|views|pageviews|pulls|plays"
    r"|exposures|exposed|recipients|sent|delivered|shown|samples|sample size|participants|attempts"
    r"|reach|traffic|besucher|besuche|visiteurs|visitas|visitantes|impressionen)( |$)|^(n|count)$"
)
_NOT_A_SIZE = re.compile(
    r"(^| )(id|no|nr|number|index|key|time\w*|date|day|year|age|price|cost|usd|ms|tokens?)( |$)"
)
_RATE = re.compile(
    r"(^| )(rate|ratio|ctr|cvr|cp[acm]|roas|arpu|aov|avg|average|mean|median|per|percent(age)?|pct"
    r"|share|fraction|proportion|probability|accuracy|durchschnitt\w*|mittelwert|moyenne?|taux"
    r"|promedio|tasa)( |$)|%"
)
_FEW_ROWS = 10
_OUTLIER_FACTOR = 20


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=5)


def words(header: str) -> str:
    return " ".join(re.findall(r"[^\W_]+|%", re.sub("(?<=[a-z])(?=[A-Z])", " ", header).casefold()))


def one(kind: str) -> str:
    return f"an {kind}" if kind == "arm" else f"a {kind}"


def first_numbers(
    cells: Cells, column: int, most: int | None = None, smaller: bool = False
) -> np.ndarray:
    """Of any column. Where 1,000 can be read in two ways, it is a thousand unless `smaller`."""
    rows, choose = cells.first_rows[:most], np.fmin if smaller else np.fmax
    readings = (read_number(str(row[column]) if column < len(row) else "") for row in rows)
    return np.array([choose(point, comma) for point, comma, _ in readings], float)


def warn_about_totals(cells: Cells) -> None:
    """Another column counts pulls, by its name or because the reward grows with it."""
    reward = first_numbers(cells, column := cells.layout.numbers[0][0])
    if np.isin(reward[~np.isnan(reward)], (0, 1)).all():
        return
    read = {index for indices in cells.layout.numbers for index in indices}
    for index, header in enumerate(cells.layout.header[:200]):
        if index in (column, *cells.layout.worded) or _NOT_A_SIZE.search(words(header)):
            continue
        counts = first_numbers(cells, index)
        known = np.isfinite(counts) & np.isfinite(reward)
        counts, gains = counts[known], reward[known]
        if not counts.size or (counts % 1).any() or np.median(counts) <= 1:
            continue
        if _TRIALS.search(words(header)) or (index not in read and _bounds(counts, gains)):
            return warn(
                f"{cells.where}: each row was read as one pull, but the table looks like totals. "
                f"If a row stands for as many pulls as its '{header}', give --trials '{header}'."
            )


def _bounds(counts: np.ndarray, gains: np.ndarray) -> bool:
    """Whether the gains look like successes among that many trials."""
    plausible = not (gains % 1).any() and (gains >= 0).all() and (2 * gains <= counts).all()
    varied = counts.size > 2 and counts.std() > 0 < gains.std() and (np.diff(counts) < 0).any()
    return bool(plausible and varied and np.corrcoef(counts, gains)[0, 1] > 0.7)


def warn_about_rates(cells: Cells, values: np.ndarray, stated: Collection[int]) -> None:
    """A column that was taken for totals may hold means. Those that are `stated` are no guess."""
    trials = values[-1]
    for number, (indices, column) in enumerate(
        zip(cells.layout.numbers, values[:-1], strict=False)
    ):
        header, place = cells.layout.header[indices[0]], indices[0]
        percentages = any(place < len(row) and "%" in str(row[place]) for row in cells.first_rows)
        reason = (
            "its name suggests a mean" if _RATE.search(words(header))
            else "it holds percentages" if percentages
            else "it does not grow with the trials" if _ignores(column, trials)
            else None
        )  # fmt: skip
        if reason and number not in stated:
            warn(
                f"{cells.where}: with --trials, '{header}' was read as each row's total, but "
                f"{reason}. If it is the mean of one pull, give --means '{header}'. If it is a "
                f"total, --totals '{header}' ends this warning."
            )


def _ignores(column: np.ndarray, trials: np.ndarray) -> bool:
    """Whether a column keeps its size where the trials differ severalfold, as no total would."""
    if (column <= 0).any() or column.size < 3 or trials.max() < 3 * trials.min():
        return False
    if (column % 1 == 0).all() and (column <= trials).all():
        return False  # Counts of successes, which are often few whatever the trials.
    return bool(2 * np.log(column).std() < np.log(column / trials).std())


def warn_about_late_totals(cells: Cells, entries: np.ndarray) -> None:
    if entries.size:
        more = f", as have {entries.size - 1:,} more" * (entries.size > 1)
        warn(
            f"{cells.place(entries[0] % len(cells.lines))} has totals but no trials{more}. Such "
            "totals were taken to have come late, and were pooled with the arm's other rows."
        )


def warn_about_means(where: str, reward: str, values: np.ndarray) -> None:
    coins = ((values >= 0) & (values <= 1)).all()
    warn(
        f"{where}: each arm has one number for each context, which was read as its mean, and the "
        f"contexts are equally likely.{f' Each pull has a {reward!r} of 0 or 1.' * bool(coins)} If "
        "the table also counts the pulls, name those columns as in --trials 'n_{context}'."
    )


def warn_about_few_rows(where: str, names: Sequence[str], counts: np.ndarray, advice: str) -> None:
    rows = zip(names, counts, strict=True)
    if few := [f"'{name}' ({count:.0f})" for name, count in rows if count < _FEW_ROWS]:
        more = f" and {len(few) - 5} more" if len(few) > 5 else ""
        warn(
            f"{where}: these arms have very few rows, which stand for their whole distribution: "
            f"{', '.join(few[:5])}{more}.{advice}"
        )


def warn_about_names(where: str, names: Sequence[str], kind: str = "arm") -> None:
    first_spelling: dict[str, str] = {}
    for name in names:
        if re.fullmatch(rf"(grand|sub)?({TOTAL})(:.*)?", plain(name)):
            warn(f"{where}: '{name}' was read as {one(kind)}. Delete it if it is a totals row.")
        bare = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
        if (other := first_spelling.setdefault(bare, name)) != name:
            warn(
                f"{where}: '{other}' and '{name}' differ only in case or spacing, or in a last "
                f"stop or comma, and were read as two {kind}s."
            )


def warn_about_outliers(cells: Cells, values: np.ndarray, entries: np.ndarray) -> None:
    for number, sizes in enumerate(np.abs(values)):
        positive = sizes[sizes > 0]
        usual = np.quantile(positive, 0.99, method="lower") if positive.size >= 5 else math.inf
        if sizes.max() > _OUTLIER_FACTOR * usual:
            warn(
                f"{cells.locate(number, entries[sizes.argmax()])[0]}: "
                f"{values[number, sizes.argmax()]:g} is an outlier, {sizes.max() / usual:,.0f} "
                f"times the usual top of {usual:g}. It sets the scale, and widens every interval."
            )

"""A mean and a processor's faults, fitted to counts from shots, and whether the model fits them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from qbwk_jax.files.counts import Columns, Counts, read_counts
from qbwk_jax.quantum.faults import QPU

LEVEL = 0.95
MOST_MISREAD = 0.15  # With more, a readout error could stand in for any loss of contrast.
_LEAST_P_VALUE = 0.01
_GROSS_MISFIT = 20.0  # χ² for each degree of freedom, beyond which the fitted faults mean nothing.
_MOST_DECAY = 3.0
_GRID_ERROR = 0.05  # In a chance, from the coarseness of the search.
_MOST_CELLS, _MOST_STARTS = 2048, 12
_QUARTER = np.pi / 2


@dataclasses.dataclass(frozen=True)
class Calibration:
    """What counts say of an oracle's mean and of the processor. `qb.plot` draws the fit.

    Attributes:
        mean: the most likely one. An over-rotation looks like another mean, so it is part of this.
        lower: the lower end of its interval, which is at 95% where the model fits.
        upper: the upper end.
        noise: the chance that a query depolarises.
        readout: the chances that a 0 is read as 1, and that a 1 is read as 0.
        noise_se: the standard error of `noise`, if the model fits.
        readout_se: likewise.
        fits: whether the model passes a χ² test at 1%. It is None if there are too few lengths
            to test it. If it fails, the interval is widened by a rule of thumb.
        chi_squared: of the fit, with one term for each length.
        degrees_of_freedom: the lengths, less the parameters that were fitted.
        p_value: the smaller of that test's and of one for drift between rows of the same
            length, doubled if both were made.
    """

    mean: float
    lower: float
    upper: float
    noise: float
    readout: tuple[float, float]
    noise_se: float
    readout_se: tuple[float, float]
    fits: bool | None
    chi_squared: float
    degrees_of_freedom: int
    p_value: float
    counts: Counts = dataclasses.field(repr=False)

    @property
    def qpu(self) -> QPU:
        """A processor with the fitted faults, for `qpu=`."""
        return QPU(self.noise, self.readout)

    def chance(self, queries: np.ndarray) -> np.ndarray:
        """That a shot of so many queries reads 1, by the fit.

        Args:
            queries: the lengths.

        Returns:
            The chances.
        """
        fitted = np.arcsin(np.sqrt(self.mean)), -np.log1p(-self.noise), *self.readout
        return _chance(np.array(fitted), np.asarray(queries, float))


class _Fit(NamedTuple):
    deviance: float
    parameters: np.ndarray  # The angle, the decay, and the two readout errors.


def calibrate(
    counts: Any,
    *,
    run: str | Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    queries: str | None = None,
    iterates: str | None = None,
    shots: str = "shots",
    ones: str = "ones",
) -> Calibration:
    """Fit a mean, the noise and the readout errors to counts from shots of several lengths.

    Args:
        counts: a table with the columns `queries` (2k + 1 for k Grover iterates), `shots` and
            `ones`: a file in any format that `load` reads, a DataFrame, or a dict of lists.
        run: where a column `run` names several, the one to fit, or a list of those to pool.
        decimal: as for `load`.
        encoding: as for `load`.
        sheet: as for `load`.
        queries: the column of each shot's queries, if it has another name.
        iterates: in its place, a column of each shot's Grover iterates.
        shots: the column that counts the shots.
        ones: the column that counts those which read 1.

    Returns:
        The `mean` with its interval, the `noise`, the `readout` errors, and whether the model
        `fits`.

    Examples:
        >>> counts = {"queries": [1, 3, 5, 9, 17, 33], "shots": [1000] * 6}
        >>> fit = qb.calibrate(counts | {"ones": [311, 949, 74, 751, 236, 188]})
        >>> bool(fit.lower < 0.3 < fit.upper), fit.fits
        (True, True)
    """
    runs = [run] if isinstance(run, str) else run
    columns = Columns.of(queries, iterates, shots, ones)
    rows = read_counts(counts, columns, runs, decimal, encoding, sheet)
    pooled = rows.pooled()
    fits = sorted((_fit(pooled, start) for start in _starts(pooled)), key=lambda fit: fit.deviance)
    angle, decay, *readout = best = fits[0].parameters
    chi_squared = _pearson(pooled, _chance(best, pooled.queries))
    in_use = best[1:] * [pooled.queries[-1], 1, 1] > 1e-6
    freedom = max(pooled.queries.size - 1 - int(in_use.sum()), 0)
    tests = [test for test in ((chi_squared, freedom), _drift(rows, pooled)) if test[1] > 0]
    p_value = min((len(tests) * stats.chi2.sf(*test) for test in tests), default=np.nan)
    passed = (
        False if p_value < _LEAST_P_VALUE else True if freedom and pooled.queries.size > 2 else None
    )

    excess = max(value / count for value, count in tests) if passed is False else 1.0
    most = fits[0].deviance + excess * stats.chi2.ppf(LEVEL, 1)
    ends = [
        _end(pooled, fit, side, most) for fit in fits if fit.deviance < most for side in (-1, 1)
    ]
    if passed is False:
        ends += _by_the_shortest(pooled, best, is_gross=excess > _GROSS_MISFIT)
    mean, lower, upper = (
        np.sin([angle, max(min(ends), 0), min(max(ends), _QUARTER)]) ** 2
    ).tolist()
    faults = float(-np.expm1(-decay)), (float(readout[0]), float(readout[1]))
    p_value = float(np.minimum(p_value, 1))
    return Calibration(
        mean,
        lower,
        upper,
        *faults,
        *_standard_errors(pooled, best),
        passed,
        chi_squared,
        freedom,
        p_value,
        pooled,
    )


def _chance(parameters: np.ndarray, queries: np.ndarray) -> np.ndarray:
    angle, decay, zero_misread, one_misread = parameters
    marked = (1 - np.exp(-decay * queries) * np.cos(2 * queries * angle)) / 2
    return zero_misread + (1 - zero_misread - one_misread) * marked


def _standard_errors(counts: Counts, best: np.ndarray) -> tuple[float, tuple[float, float]]:
    """Of the faults, from the Fisher information. Their ranges bound what the counts leave open."""
    chances, step = _chance(best, counts.queries), 1e-20
    slopes = np.array([_chance(best + 1j * step * unit, counts.queries).imag for unit in np.eye(4)])
    weights = counts.shots / (chances * (1 - chances) + 0.25 / counts.shots)
    ranges = np.array([_QUARTER, _MOST_DECAY, MOST_MISREAD, MOST_MISREAD])
    information = (slopes / step * weights) @ slopes.T / step + np.diag(ranges**-2.0)
    _, decay, *readout = np.sqrt(np.abs(np.diag(np.linalg.inv(information)))).tolist()
    return decay * float(np.exp(-best[1])), (readout[0], readout[1])


def _pearson(counts: Counts, chances: np.ndarray) -> float:
    """The added quarter keeps a row that expects next to no ones from ruling the test."""
    expected = counts.shots * chances
    return float(((counts.ones - expected) ** 2 / (expected * (1 - chances) + 0.25)).sum())


def _drift(rows: Counts, pooled: Counts) -> tuple[float, int]:
    """χ² between rows of the same length, and its degrees of freedom."""
    shares = (pooled.ones / pooled.shots)[np.searchsorted(pooled.queries, rows.queries)]
    return _pearson(rows, shares), rows.queries.size - pooled.queries.size


def _starts(counts: Counts) -> list[np.ndarray]:
    """The likelihood has a peak on every fringe, so a grid is refined as longer shots come in."""
    reach = max(min(counts.queries[-1], 256), counts.queries[0])
    step = _QUARTER / (12 * reach)
    angles = np.arange(0.5, 12 * reach) * step
    while True:
        misfit, decays = _rough_misfit(
            Counts(*np.array(counts)[:, counts.queries <= reach]), angles
        )
        close = misfit < 1.5 * misfit.min() + 25
        if reach >= counts.queries[-1]:
            break
        best = np.argsort(misfit)[: min(int(close.sum()), _MOST_CELLS)]
        reach, step = 5 * reach, step / 5
        angles = np.add.outer(np.sort(angles[best]), np.arange(-2, 3) * step).ravel()
    padded = np.pad(misfit, 1, constant_values=np.inf)
    peaks = np.flatnonzero(close & (misfit <= padded[:-2]) & (misfit < padded[2:]))
    # The outermost peaks set the interval, where the counts leave many of them open.
    chosen = {*peaks[np.argsort(misfit[peaks])[:_MOST_STARTS]], *peaks[:4], *peaks[-4:]}
    return [np.array([angles[index], decays[index], 0.01, 0.01]) for index in sorted(chosen)]


def _rough_misfit(counts: Counts, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each angle its least χ², in which the readout errors are linear, and that decay."""
    weights, shares = 1 / (0.25 / counts.shots + _GRID_ERROR**2), counts.ones / counts.shots - 0.5
    decays = np.geomspace(0.01 / counts.queries[-1], _MOST_DECAY, 32)
    fading = np.exp(-np.outer(counts.queries, decays)) / 2
    found = []
    for part in np.array_split(angles, 1 + angles.size * weights.size // 10**6):
        swings = -np.cos(2 * np.outer(part, counts.queries))
        total, cross = ((swings * weights * factor) @ fading for factor in (1, shares))
        squares, mean = (swings**2 * weights) @ fading**2, weights @ shares / weights.sum()
        scatter = squares - total**2 / weights.sum()
        legible = np.clip((cross - mean * total) / (scatter + 1e-12), 1 - 2 * MOST_MISREAD, 1)
        most = np.minimum((1 - legible) / 2, MOST_MISREAD - (1 - legible) / 2)
        offset = np.clip(mean - legible * total / weights.sum(), -most, most)
        misfit = legible * (legible * squares - 2 * cross + 2 * offset * total)
        misfit += weights @ shares**2 + weights.sum() * offset * (offset - 2 * mean)
        found.append((misfit.min(axis=1), decays[misfit.argmin(axis=1)]))
    return np.concatenate([part[0] for part in found]), np.concatenate([part[1] for part in found])


def _fit(counts: Counts, start: np.ndarray, held: int = 0) -> _Fit:
    """The nearest peak of the likelihood, with the first `held` parameters as they are."""
    zeros = counts.shots - counts.ones

    def residuals(free: np.ndarray) -> np.ndarray:
        chances = _chance(np.append(start[:held], free / scale), counts.queries)
        expected = counts.shots * chances.clip(1e-12, 1 - 1e-12)
        halves = special.kl_div(counts.ones, expected) + special.kl_div(
            zeros, counts.shots - expected
        )
        return np.sign(counts.ones - expected) * np.sqrt(2 * np.maximum(halves, 0))

    scale = np.array([counts.queries[-1], counts.queries[-1], 1, 1])[held:]
    most = np.array([_QUARTER, _MOST_DECAY, MOST_MISREAD, MOST_MISREAD])[held:] * scale
    inside = np.clip(start[held:] * scale, 1e-4, most - 1e-4)
    found = optimize.least_squares(residuals, inside, bounds=(0, most), x_scale=0.1, xtol=1e-12)
    return _Fit(2 * found.cost, np.append(start[:held], found.x / scale))


def _end(counts: Counts, fit: _Fit, side: int, most: float) -> float:
    """The angle on this side at which the deviance, with the faults refitted, reaches `most`."""

    def beyond(angle: float) -> float:
        return _fit(counts, np.append(angle, fit.parameters[1:]), held=1).deviance - most

    inner, step = fit.parameters[0], 0.5 / np.sqrt(counts.shots @ counts.queries**2)
    while beyond(outer := float(np.clip(inner + side * step, 0, _QUARTER))) < 0:
        if outer in (0, _QUARTER):
            return outer
        inner, step = outer, 2 * step
    return optimize.brentq(beyond, inner, outer, xtol=step / 200) if beyond(inner) < 0 else inner


def _by_the_shortest(counts: Counts, best: np.ndarray, is_gross: bool) -> list[float]:
    """The angles that are left if the long shots mislead, since faults build up with length."""
    queries, shots, ones = (int(column[0]) for column in counts)
    if queries > 1:
        return [best[0] - _QUARTER / queries, best[0] + _QUARTER / queries]
    read = np.array(stats.binomtest(ones, shots).proportion_ci(LEVEL))
    at_0, at_1 = (_chance(np.append(end, best[1:]), np.ones(())) for end in (0, _QUARTER))
    means = np.append((read - at_0) / (at_1 - at_0), read if is_gross else [])
    return np.arcsin(np.sqrt(means.clip(0, 1))).tolist()

"""A calibration as a record, as a table and as a figure."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import RenderableType

from qbwk_jax.base.display import number
from qbwk_jax.reports.text import literal, table, with_error
from qbwk_jax.studies.calibration import Calibration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIELDS = ("mean", "lower", "upper", "noise", "readout", "noise_se", "readout_se", "fits")
_TEST = ("chi_squared", "degrees_of_freedom", "p_value")
_MOST_FRINGES = 100  # A curve with more of them would be a smear.


def verdict(fit: Calibration) -> str:
    test = f"χ² = {number(fit.chi_squared, 3)} on {fit.degrees_of_freedom} degrees of freedom"
    if fit.fits is None:
        return "There are too few lengths to test the model. Add shots of other lengths."
    if fit.fits:
        return f"The model fits ({test}). The interval is at 95%, if there is no over-rotation."
    return (
        f"The model does not fit ({test}; p = {fit.p_value:.1g}, with any drift between rows). The "
        "interval is widened to what the shortest shots allow, and has no guarantee."
    )


def calibration_record(fit: Calibration) -> dict[str, Any]:
    return {name: getattr(fit, name) for name in (*_FIELDS, *_TEST)} | {"verdict": verdict(fit)}


def calibration_tables(fit: Calibration) -> Iterator[RenderableType]:
    digits = int(np.clip(2 - np.floor(np.log10(max(fit.upper - fit.lower, 1e-12))), 3, 12))
    mean, lower, upper = (f"{value:.{digits}f}" for value in (fit.mean, fit.lower, fit.upper))
    faults = map(with_error, (fit.noise, *fit.readout), (fit.noise_se, *fit.readout_se))
    header = ("mean", "interval", "noise for a query", "0 read as 1", "1 read as 0")
    yield table(header, [(mean, f"{lower} to {upper}", *faults)], names=0)
    yield literal(verdict(fit), "bold" if fit.fits is False else "")


def calibration_figure(fit: Calibration) -> "Figure":
    from qbwk_jax.reports.drawing import BAND, COLOURS, panels

    figure, (top, bottom) = panels(2, columns=1, size=(7.0, 2.7))
    queries, shots, ones = fit.counts
    shares, chances = ones / shots, fit.chance(queries)
    errors = np.sqrt((chances * (1 - chances) + 0.25 / shots) / shots)
    if queries[-1] - queries[0] < 2 * _MOST_FRINGES:
        between = np.arange(queries[0], queries[-1] + 1, 2)
        top.plot(between, fit.chance(between), color=COLOURS[1], linewidth=0.7)
    else:
        top.set_xscale("log")
    top.plot(queries, chances, "x", color=COLOURS[1], label="the fit")
    top.errorbar(
        queries, shares, BAND * errors, fmt="o", markersize=3.5, color=COLOURS[0],
        label="measured, with 95% bars",
    )  # fmt: skip
    top.set(ylabel="share of shots that read 1", ylim=(-0.03, 1.03))
    bottom.sharex(top)
    bottom.axhspan(-BAND, BAND, color="grey", alpha=0.2, linewidth=0)
    bottom.plot(queries, (shares - chances) / errors, "o", markersize=3.5, color=COLOURS[0])
    bottom.set(xlabel="queries in a shot", ylabel="miss, in standard errors")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=8)
    fitting = {True: "fits", False: "does not fit", None: "cannot be tested"}[fit.fits]
    figure.suptitle(
        f"Mean {fit.mean:.5g} ({fit.lower:.5g} to {fit.upper:.5g}), noise {fit.noise:.2g}. The "
        f"model {fitting}.",
        fontsize=10,
    )
    return figure

"""Figures. Each function returns a Matplotlib figure, and touches no global state."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qbwk_jax.policies.names import is_quantum, twin
from qbwk_jax.reports.text import number
from qbwk_jax.studies.comparison import Comparison
from qbwk_jax.studies.crossover import Crossover
from qbwk_jax.studies.influence import Ranking
from qbwk_jax.studies.statistics import Mean
from qbwk_jax.sweeps.optima import LONG_HORIZON, long_run_floor

# Okabe and Ito's palette. Line styles and markers repeat what the colours say.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
MARKERS = "os^Dvx+"
_FAMILIES = ("primal-dual", "two-phase", "thompson", "ucb", "clairvoyant", "q-shots")
_BAND = 1.96
_FLOOR_FROM = 1e6
_MOST_BARS = 20
_MOST_PANELS = 24
_TITLE = "Means of {:,} seeds with 95% bands; the thin lines are medians"


def plot(result: Comparison | Crossover | Ranking | xr.Dataset, unit: str = "reward") -> Figure:
    """Draw the result of `compare`, `crossover`, `rank_parameters` or `open_results`.

    Args:
        result: what one of those returned.
        unit: the reward's name, for a crossover or a ranking.

    Returns:
        A Matplotlib figure.
    """
    if isinstance(result, Comparison):
        return _regret_over_time(result)
    if isinstance(result, Crossover):
        return _crossover(result, unit)
    return _tornado(result, unit) if isinstance(result, Ranking) else _store(result)


def as_text(name: str) -> str:
    """`name`, safe from Matplotlib's reading of $…$ as mathematics."""
    return name.replace("$", r"\$")


def styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Twins share a colour. The quantum one is solid and filled, the other dashed and hollow."""
    # Thompson has two quantum forms, which must not look alike.
    family = {name: name if name in _FAMILIES else twin(name) for name in names}
    known = set(family.values()) <= set(_FAMILIES)
    families = _FAMILIES if known else list(dict.fromkeys(family.values()))
    chosen = {}
    for name in names:
        index = families.index(family[name])
        colour, marker = (
            COLOURS[index % len(COLOURS)],
            MARKERS[(index + index // len(COLOURS)) % len(MARKERS)],
        )
        quantum = is_quantum(name)
        chosen[name] = {
            "color": colour,
            "marker": marker,
            "linestyle": "-" if quantum else "--",
            "markerfacecolor": colour if quantum else "white",
        }
    return chosen


def panels(
    count: int = 1, columns: int = 3, size: tuple[float, float] = (4.6, 3.6)
) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained", dpi=130)
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def curves(axes: Axes, x: Any, regrets: Mapping[str, Sequence[Any]]) -> None:
    """For each policy its mean with a 95% band, and its median. Each `x` has its seeds' regrets."""
    lines, labels = [], []
    for name, style in styles(list(regrets)).items():
        value, se = _means(regrets[name])
        lines += axes.plot(x, value, markersize=4.5, markevery=max(len(x) // 8, 1), **style)
        axes.fill_between(
            x, value - _BAND * se, value + _BAND * se, color=style["color"], alpha=0.2, linewidth=0
        )
        medians = [np.median(seeds) if len(seeds) else np.nan for seeds in regrets[name]]
        axes.plot(x, medians, color=style["color"], linewidth=0.6, label="_median")
        last = regrets[name][-1] if len(x) else ()
        labels.append(name + (f" (worst seed {number(max(last), 3)})" if len(last) else ""))
    # Given explicitly, because Matplotlib drops a label that starts with an underscore.
    axes.legend(lines, list(map(as_text, labels)), fontsize=8, frameon=False, handlelength=3)


def _means(regrets: Sequence[Any]) -> Mean:
    means = [Mean.of(seeds) if len(seeds) else (np.nan, np.nan) for seeds in regrets]
    return Mean(*np.array(means, float).reshape(-1, 2).T)


def _regret_scale(axes: Axes, finals: Sequence[Any]) -> None:
    values = np.concatenate([np.ravel(final) for final in finals])
    values = values[np.isfinite(values)]
    if values.size and values.min() > 0:
        axes.set_yscale("log")


def floor_line(axes: Axes, horizons: Any, means: Mapping[str, Mean], floor: float) -> None:
    """The floor bounds a slope and not a level, so its line starts on the best classical curve."""
    horizons, start = np.asarray(horizons, float), np.searchsorted(horizons, _FLOOR_FROM)
    if not floor > 0 or horizons[-1] < LONG_HORIZON or start >= len(horizons) - 1:
        return
    learners = [name for name in means if not is_quantum(name) and "clairvoyant" not in name]
    level = np.nanmin([means[name].value[start] for name in learners or means])
    along = np.geomspace(horizons[start], horizons[-1])
    values = level + floor * np.log(along / along[0])
    axes.plot(along, values, color="grey", linestyle=":", label="classical floor")
    text, end = f"classical floor: slope {floor:.3g} in ln T", (along[-1], values[-1])
    axes.annotate(text, end, (0, 4), textcoords="offset points", ha="right", fontsize=8)


def _regret_over_time(comparison: Comparison) -> Figure:
    figure, (axes,) = panels(size=(6.8, 4.2))
    regrets = {name: list(runs.locked_regret_curve.T) for name, runs in comparison.runs.items()}
    means = {name: _means(seeds) for name, seeds in regrets.items()}
    curves(axes, comparison.checkpoints, regrets)
    if (horizon := comparison.horizon) >= LONG_HORIZON:
        axes.set_xscale("log")
        floor_line(axes, comparison.checkpoints, means, long_run_floor(comparison.problem, horizon))
    finals = [abs(float(np.mean(runs.regret))) for runs in comparison.runs.values()]
    if max(finals) > 20 * min(finals) > 0:
        axes.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(min(finals))))
    axes.set(
        xlabel="round t",
        ylabel=f"regret already locked in ({as_text(comparison.problem.labels.reward)})",
    )
    axes.set_title(_TITLE.format(comparison.seeds), fontsize=10)
    return figure


def _against_horizon(
    axes: Axes,
    horizons: Any,
    regrets: Mapping[str, Sequence[Any]],
    unit: str,
    floor: float,
) -> None:
    means = {name: _means(seeds) for name, seeds in regrets.items()}
    curves(axes, horizons, regrets)
    floor_line(axes, horizons, means, floor)
    _regret_scale(axes, [mean.value for mean in means.values()])
    axes.set(xscale="log", xlabel="horizon T", ylabel=f"regret ({as_text(unit)})")


def _crossover(result: Crossover, unit: str) -> Figure:
    figure, (left, right) = panels(2, size=(5.2, 4.2))
    _against_horizon(
        left,
        result.horizons,
        {name: list(regrets) for name, regrets in result.regrets.items()},
        unit,
        result.classical_floor,
    )
    left.set_title(_TITLE.format(result.seeds), fontsize=10)
    shown = [
        c
        for c in result.crossings
        if c.horizon is not None or (c.noise is None and c.max_run is None)
    ]
    labels = []
    for row, crossing in enumerate(shown):
        limit = (
            f", noise {crossing.noise:g}"
            if crossing.noise is not None
            else f", cap {crossing.max_run:,}"
            if crossing.max_run
            else ""
        )
        labels.append(f"{crossing.policy} vs {crossing.rival}{limit}")
        colour = styles([crossing.policy])[crossing.policy]["color"]
        if crossing.horizon is None:
            right.text(
                0.98,
                row,
                f"not up to {result.horizons[-1]:,}",
                ha="right",
                va="center",
                fontsize=8,
                transform=right.get_yaxis_transform(),
            )
        else:
            ends = crossing.low or result.horizons[0], crossing.high or result.horizons[-1]
            right.plot(ends, [row, row], color=colour)
            right.plot(crossing.horizon, row, "o", color=colour)
    right.set_yticks(range(len(shown)), labels, fontsize=8)
    right.set(
        xscale="log",
        xlim=left.get_xlim(),
        ylim=(len(shown) - 0.5, -0.5),
        xlabel="wins from T (last clear loss to first clear win)",
    )
    return figure


def _tornado(ranking: Ranking, unit: str) -> Figure:
    rows = ranking.parameters[:_MOST_BARS]
    figure, (axes,) = panels(size=(7.5, 1.4 + 0.3 * len(rows)))
    for index, row in enumerate(rows):
        effect, error = row.regret * row.value / 100, min(_BAND * row.se * row.value / 100, 1e30)
        look: dict[str, Any] = (
            {"color": COLOURS[effect > 0]}
            if row.significant
            else {"color": "white", "edgecolor": "grey", "hatch": "////"}
        )
        axes.barh(index, effect, xerr=error, capsize=2, **look)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [as_text(row.label) for row in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel=f"change in regret for 1% more ({as_text(unit)})")
    axes.set_title("95% error bars; hatched bars cannot be told from zero", fontsize=10)
    return figure


def _finished(regret: xr.DataArray) -> list[np.ndarray]:
    """By horizon, the seeds that each cell has."""
    return [row[~np.isnan(row)] for row in regret.values]


def _store(results: xr.Dataset) -> Figure:
    instances = results["instance"].values.tolist()
    figure, axes = panels(min(len(instances), _MOST_PANELS))
    regret = results["regret"].sortby("horizon")
    for index, (panel, instance) in enumerate(zip(axes, instances, strict=False)):
        regrets = {
            name: _finished(regret.sel(instance=instance, policy=name))
            for name in results["policy"].values.tolist()
        }
        floor = float(results["classical_floor"][index]) if "classical_floor" in results else 0.0
        _against_horizon(panel, regret["horizon"].values, regrets, "reward", floor)
        panel.set_title(as_text(instance), fontsize=10)
    figure.supxlabel(_TITLE.format(results.sizes["seed"]), fontsize=8)
    if len(instances) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(instances)} instances")
    return figure

"""Figures. Each function returns a Matplotlib figure, and touches no global state."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qbwk_jax.base.errors import InputError
from qbwk_jax.policies.names import is_quantum
from qbwk_jax.problems.analysis import FLOORS
from qbwk_jax.problems.problem import Problem
from qbwk_jax.reports import heat_maps
from qbwk_jax.reports.drawing import BAND, COLOURS, as_text, curves, note_violations, panels, styles
from qbwk_jax.reports.run_plots import run_figure
from qbwk_jax.reports.stores import violation_of
from qbwk_jax.simulation.run import Run
from qbwk_jax.studies.comparison import Comparison
from qbwk_jax.studies.crossover import Crossover
from qbwk_jax.studies.influence import Ranking
from qbwk_jax.studies.statistics import Mean
from qbwk_jax.sweeps.optima import LONG_HORIZON, long_run_floors

if TYPE_CHECKING:
    from qbwk_jax.studies.calibration import Calibration

_FLOOR_FROM = 1e6
_MOST_BARS = 20
_MOST_PANELS = 24
_TITLE = "Means of {:,} seeds and their 95% bands; thin lines are medians"


def plot(
    result: "Run | Comparison | Crossover | Ranking | Calibration | xr.Dataset | xr.DataArray",
    unit: str = "reward",
    *,
    problem: Problem | None = None,
    over: heat_maps.Over | None = None,
) -> Figure:
    """Draw runs, or the result of `compare`, `crossover`, `rank_parameters`, `calibrate` or a grid.

    A traced run is drawn as its story: which arm was pulled when, where the coherent queries lie,
    and how the budgets and the bounds move. Of many traced runs, the worst is drawn. The runs of a
    batch of problems with two axes are drawn as a heat map, and so is a `DataArray`.

    Args:
        result: what one of those returned.
        unit: the reward's name, for runs, a crossover or a ranking.
        problem: for runs, the one that was played, to name its arms and resources.
        over: the two parameters of a heat map. For runs, a dict from each axis's name to its
            values; by default they are read from `problem`. For a grid, the names of two of its
            parameters, such as `("budget_scale", "horizon")`.

    Returns:
        A Matplotlib figure.
    """
    if isinstance(result, Run) and (over is not None or np.ndim(result.regret) == 3):
        return heat_maps.of_runs(result, problem, over, problem.labels.reward if problem else unit)
    if isinstance(result, Run):
        return run_figure(result, problem, unit)
    if isinstance(result, xr.DataArray):
        return heat_maps.of_array(result, over)
    is_store = isinstance(result, xr.Dataset) and "instance" in result.coords
    if over is not None:
        if not is_store:
            raise InputError("A heat map is drawn from the runs of a sweep, or from a grid.")
        return heat_maps.of_store(cast(xr.Dataset, result), over)
    if not (is_store or isinstance(result, Comparison | Crossover | Ranking)):
        # It brings SciPy and pandas with it, for which no other figure should wait.
        from qbwk_jax.reports.calibration import Calibration, calibration_figure

        if isinstance(result, Calibration):
            return calibration_figure(result)
        raise InputError(
            "plot draws what simulate, sweep, compare, crossover, rank_parameters, calibrate, "
            "sweep_grid or "
            f"open_results returned, but it was given this {type(result).__name__}."
        )
    if isinstance(result, Comparison):
        return _regret_over_time(result)
    if isinstance(result, Crossover):
        return _crossover(result, unit)
    return (
        _store(result) if isinstance(result, xr.Dataset) else _tornado(cast(Ranking, result), unit)
    )


def _is_coherent(ledger: Mapping[Any, Any]) -> bool:
    counts = (ledger.get(f"coherent_{oracle}_queries", 0) for oracle in ("reward", "cost"))
    return any((np.asarray(count) > 0).any() for count in counts)


def _regret_scale(axes: Axes, finals: Sequence[Any]) -> None:
    values = np.concatenate([np.ravel(final) for final in finals])
    values = values[np.isfinite(values)]
    if values.size and values.min() > 0:
        axes.set_yscale("log")


def _floor_lines(
    axes: Axes,
    horizons: Any,
    means: Mapping[str, Mean],
    floors: Mapping[str, Any],
    coherent: Collection[str],
) -> None:
    """A floor bounds a slope and not a level, so its line starts on its own side's best curve."""
    horizons, start = np.asarray(horizons, float), np.searchsorted(horizons, _FLOOR_FROM)
    if horizons[-1] < LONG_HORIZON or start >= len(horizons) - 1:
        return
    along = np.geomspace(horizons[start], horizons[-1])
    learners = [name for name in means if "clairvoyant" not in name]
    classical = [name for name in learners if not is_quantum(name) and name not in coherent]
    # The quantum floor is the lower, so its label goes below.
    for side, names, style, lift in (
        ("classical", classical, ":", 4),
        ("quantum", learners, "-.", -10),
    ):
        if not (floor := float(floors.get(f"{side}_floor", 0))) > 0:
            continue
        level = np.nanmin([means[name].value[start] for name in names or means])
        values = level + floor * np.log(along / along[0])
        axes.plot(
            along, values, color="grey", linestyle=style, linewidth=1.2, label=f"{side} floor"
        )
        text, end = f"{side} floor: slope {floor:.3g} in ln T", (along[-1], values[-1])
        axes.annotate(text, end, (0, lift), textcoords="offset points", ha="right", fontsize=8)


def _regret_over_time(comparison: Comparison) -> Figure:
    figure, (axes,) = panels(size=(6.8, 4.2))
    regrets = {name: list(runs.locked_regret_curve.T) for name, runs in comparison.runs.items()}
    coherent = [name for name, runs in comparison.runs.items() if _is_coherent(vars(runs.ledger))]
    means = curves(axes, comparison.checkpoints, regrets, coherent)
    if (horizon := comparison.horizon) >= LONG_HORIZON:
        axes.set_xscale("log")
        floors = long_run_floors(comparison.problem, horizon)
        _floor_lines(axes, comparison.checkpoints, means, floors, coherent)
    finals = [abs(float(np.mean(runs.regret))) for runs in comparison.runs.values()]
    if max(finals) > 20 * min(finals) > 0:
        axes.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(min(finals))))
    unit = as_text(comparison.problem.labels.reward)
    axes.set(xlabel="round t", ylabel=f"regret so far ({unit}); lower is better")
    if horizon < LONG_HORIZON:
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.locator_params("x", nbins=6)
    axes.set_title(_TITLE.format(comparison.seeds), fontsize=10)
    note_violations(axes, {own["policy"]: own for own in comparison.summary()})
    return figure


def _against_horizon(
    axes: Axes,
    horizons: Any,
    regrets: Mapping[str, Sequence[Any]],
    unit: str,
    floors: Mapping[str, Any],
    coherent: Collection[str],
) -> None:
    means = curves(axes, horizons, regrets, coherent)
    _floor_lines(axes, horizons, means, floors, coherent)
    _regret_scale(axes, [mean.value for mean in means.values()])
    axes.set(xscale="log", xlabel="horizon T", ylabel=f"regret ({as_text(unit)})")


def _crossover(result: Crossover, unit: str) -> Figure:
    figure, (left, right) = panels(2, size=(5.2, 4.2))
    _against_horizon(
        left,
        result.horizons,
        {name: list(regrets) for name, regrets in result.regrets.items()},
        unit,
        vars(result),
        [crossing.policy for crossing in result.crossings],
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
        effect, error = row.regret * row.value / 100, min(BAND * row.se * row.value / 100, 1e30)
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
    regret, policies = results["regret"].sortby("horizon"), results["policy"].values.tolist()
    first = results.isel(seed=slice(16))
    coherent = [name for name in policies if _is_coherent(first.sel(policy=name))]
    for index, (panel, instance) in enumerate(zip(axes, instances, strict=False)):
        regrets = {name: _finished(regret.sel(instance=instance, policy=name)) for name in policies}
        floors = {name: results[name][index] for name in FLOORS if name in results}
        _against_horizon(panel, regret["horizon"].values, regrets, "reward", floors, coherent)
        panel.set_title(as_text(instance), fontsize=10)
        longest = results.sel(instance=instance, horizon=results["horizon"].max())
        note_violations(panel, {x: violation_of(longest.sel(policy=x)) for x in policies})
    figure.supxlabel(_TITLE.format(results.sizes["seed"]), fontsize=8)
    if len(instances) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(instances)} instances")
    return figure

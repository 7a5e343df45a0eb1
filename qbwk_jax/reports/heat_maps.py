"""The regret of a sweep over two parameters, as a heat map."""

import collections
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from qbwk_jax.base.display import number
from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.problems.problem import Problem, batch_shape, pair_names
from qbwk_jax.reports.drawing import as_text, panels
from qbwk_jax.simulation.run import Run
from qbwk_jax.store.layout import CELL

Over = Sequence[str] | Mapping[str, Sequence[Any]]
_MOST_PANELS, _MOST_FIGURES, _MOST_TICKS = 24, 120, 16
_SETTING = re.compile(r"(\w+)=(\[[^\]]*\]|[^,()]+)")  # As a grid writes it into a label.


def of_runs(run: Run, problem: Problem | None, over: Over | None, unit: str) -> Figure:
    """Those of a batch of problems with two axes."""
    regret = np.asarray(run.regret)
    if regret.ndim != 3:
        raise InputError(
            "A heat map needs a sweep of a batch of problems with two axes, from jax.vmap within "
            f"jax.vmap, but these runs have the shape {regret.shape}."
        )
    axes = dict(_varying(problem, regret.shape[:2])) if over is None else _named(over)
    axes = {
        name: np.arange(size) if values is None else np.asarray(values)
        for (name, values), size in zip(axes.items(), regret.shape, strict=False)
    }
    if (shapes := [np.shape(x) for x in axes.values()]) != [(n,) for n in regret.shape[:2]]:
        raise InputError(f"The batch has the shape {regret.shape[:2]}, but `over` has {shapes}.")
    figure = _drawn(
        {"": xr.DataArray(regret.mean(axis=-1), axes, [*axes])}, f"mean regret ({unit})"
    )
    return _with_violation(figure, np.mean(run.violation, axis=2))


def of_array(array: xr.DataArray, over: Over | None) -> Figure:
    label = str(array.name or "")
    if "seed" in array.dims:
        array, label = array.mean("seed"), f"mean {label}"
    array = array.squeeze() if array.ndim > 2 else array
    if array.ndim != 2 or (over is not None and set(_named(over)) != set(array.dims)):
        raise InputError(f"A heat map needs two dimensions beside `seed`, not {array.dims}.")
    return _drawn({"": array if over is None else array.transpose(*over)}, label)


def of_store(results: xr.Dataset, over: Over) -> Figure:
    """One panel for each combination of the grid's other parameters."""
    names, known = list(_named(over)), set(CELL)
    cells: dict[str, dict[tuple, float]] = collections.defaultdict(dict)
    means = results["regret"].mean("seed").transpose(*CELL)
    places = itertools.product(*(means[name].values.tolist() for name in CELL))
    for labels, mean in zip(places, means.values.ravel(), strict=True):
        of_instance, of_policy = (dict(_SETTING.findall(label)) for label in labels[:2])
        for name in of_instance.keys() & of_policy.keys() & set(names):
            raise InputError(
                f"Both an instance and a policy set '{name}'. For a heat map, select those of one "
                "kind, or give `plot` the regret with two of its dimensions."
            )
        found = of_instance | of_policy
        known |= set(found)
        rest = {key: _without(names, str(label)) for key, label in zip(CELL, labels, strict=True)}
        found |= rest
        if all(name in found for name in names):
            others = (
                f"T = {x}" if k == "horizon" else x for k, x in rest.items() if k not in names
            )
            cells[", ".join(others)][tuple(found[name] for name in names)] = mean
    for name in set(names) - known:
        raise unknown_name("parameter of this grid", name, sorted(known))
    if not cells:
        raise InputError(f"No cell of this grid has both {names[0]} and {names[1]}.")
    figure = _drawn({title: _table(own, names) for title, own in cells.items()}, "mean regret")
    return _with_violation(
        figure, results["violation"].mean("seed") if "violation" in results else 0
    )


def _with_violation(figure: Figure, means: Any) -> Figure:
    if (most := np.nanmax(means, initial=0)) > 0:
        figure.supxlabel(f"The largest mean violation of any limit is {number(most)}.", fontsize=8)
    return figure


def _named(over: Over) -> dict[str, Any]:
    axes = dict(over) if isinstance(over, Mapping) else dict.fromkeys(over)
    if isinstance(over, str) or len(axes) != 2:
        raise InputError(f"A heat map goes over two different parameters, not {over!r}.")
    return axes


def _without(names: Sequence[str], label: str) -> str:
    label = _SETTING.sub(lambda match: "" if match[1] in names else match[0], label)
    return re.sub(r"( on QPU)?\((, )*\)|(?<=\()(, )+|, (?=[,)])", "", label)


def _table(cells: Mapping[tuple, float], names: Sequence[str]) -> xr.DataArray:
    rows, columns = (list(dict.fromkeys(values)) for values in zip(*cells, strict=True))
    values = [[cells.get((row, column), np.nan) for column in columns] for row in rows]
    return xr.DataArray(values, dict(zip(names, (rows, columns), strict=True)), names)


def _varying(problem: Problem | None, shape: tuple[int, ...]) -> Iterator[tuple[str, Any]]:
    """For each axis, the first budget or mean that changes along it alone."""
    if problem is None or batch_shape(problem) != shape:
        raise InputError(
            "These are the runs of several problems. For a heat map, name its axes as in "
            "over={'gap': gaps, 'budget': budgets}, or give their batch as `problem`. Or plot one "
            "with runs.select((0, 0))."
        )
    names = [f"{name} budget per round" for name in problem.resources]
    for coordinate in (problem.labels.reward, *problem.resources):
        names += [f"mean {coordinate} of {arm}" for arm in pair_names(problem)]
    parts = problem.budget_per_round, problem.mean_reward, problem.mean_cost
    numbers = np.concatenate([np.reshape(part, (*shape, -1)) for part in parts], axis=-1)
    for axis, own in enumerate((numbers, numbers.swapaxes(0, 1))):
        alone = (own == own[:, :1]).all(axis=(0, 1)) & (own != own[:1]).any(axis=(0, 1))
        first = int(alone.argmax())
        yield (names[first], own[:, 0, first]) if alone.any() else (f"problem_{axis}", None)


def _drawn(tables: Mapping[str, xr.DataArray], label: str) -> Figure:
    """The first dimension goes up, and the second across. All panels share their colours."""
    shown = dict(itertools.islice(tables.items(), _MOST_PANELS))
    figure, places = panels(len(shown), size=(5.2, 4.0))
    values = np.concatenate([np.ravel(table) for table in shown.values()])
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    scale = Normalize(finite.min(), finite.max())
    for axes, (title, table) in zip(places, shown.items(), strict=True):
        image = axes.imshow(table.values, "cividis", scale, origin="lower", aspect="auto")
        for axis, name in zip((axes.yaxis, axes.xaxis), table.dims, strict=True):
            ticks = [x if isinstance(x, str) else number(x) for x in table[name].values.tolist()]
            step = -(-len(ticks) // _MOST_TICKS)
            axis.set_ticks(range(0, len(ticks), step), list(map(as_text, ticks[::step])))
            axis.set_label_text(as_text(str(name)))
        for (row, column), value in np.ndenumerate(table.values):
            if table.size <= _MOST_FIGURES and np.isfinite(value):
                colour = "black" if scale(value) > 0.5 else "white"
                look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 7}
                axes.text(column, row, number(value, 3), color=colour, **look)
        axes.grid(visible=False)
        axes.tick_params(labelsize=8)
        axes.set_title(as_text(title), fontsize=9)
    figure.colorbar(image, ax=places, label=as_text(label))
    if len(tables) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(tables)} panels")
    return figure

"""What all figures share: colours, panels, and curves of the regret with their bands."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from qbwk_jax.base.display import number
from qbwk_jax.policies.names import is_quantum, twin
from qbwk_jax.studies.statistics import Mean, violation_in_words

# Okabe and Ito's palette. Line styles and markers repeat what the colours say.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
MARKERS = "os^Dvx+"
_FAMILIES = ("primal-dual", "two-phase", "thompson", "ucb", "clairvoyant", "q-shots", "q-threshold")
BAND = 1.96


def as_text(name: str) -> str:
    """`name`, safe from Matplotlib's reading of $…$ as mathematics."""
    return name.replace("$", r"\$")


def styles(names: Sequence[str], coherent: Collection[str] = ()) -> dict[str, dict[str, Any]]:
    """Twins share a colour. The quantum one is solid and filled, the other dashed and hollow.

    A user's policy counts as quantum if it is among the `coherent` ones.
    """
    # Thompson has several quantum forms, which must not look alike.
    family = {name: name if name in _FAMILIES else twin(name) for name in names}
    # A built-in policy keeps its colour in every figure, so the others take those that are left.
    places = {kind: _FAMILIES.index(kind) for kind in family.values() if kind in _FAMILIES}
    taken = set(places.values())
    free = (index for index in itertools.count() if index % len(COLOURS) not in taken)
    if len(taken) == len(COLOURS):  # None is left, so the markers must tell them apart.
        free = (index for index in itertools.count(len(COLOURS)))
    chosen = {}
    for name in names:
        if family[name] not in places:
            places[family[name]] = next(free)
        index = places[family[name]]
        colour, marker = (
            COLOURS[index % len(COLOURS)],
            MARKERS[(index + index // len(COLOURS)) % len(MARKERS)],
        )
        quantum = is_quantum(name) or name in coherent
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


def legend_below(axes: Axes, lines: Sequence[Any], labels: Sequence[str]) -> None:
    """Under the axis's label, where no data can lie. The figure grows to make room for it."""
    figure = cast(Figure, axes.figure)
    across = cast(Any, axes.get_subplotspec()).get_geometry()[1]
    inches = 0.6 + 0.065 * max(map(len, labels), default=0)
    columns = max(int(figure.get_figwidth() / across / inches), 1)
    down = ScaledTranslation(0, -0.48, figure.dpi_scale_trans)
    look: dict[str, Any] = {"fontsize": 8, "frameon": False, "handlelength": 3, "ncols": columns}
    axes.legend(
        lines,
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=axes.transAxes + down,
        **look,
    )
    figure.set_figheight(figure.get_figheight() + 0.17 * math.ceil(len(labels) / columns) / across)


def save(figure: Figure, path: Path | str) -> None:
    """In the format of the path's suffix. Publishers refuse the Type 3 fonts of the default."""
    with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(path)


def curves(
    axes: Axes, x: Any, regrets: Mapping[str, Sequence[Any]], coherent: Collection[str] = ()
) -> dict[str, Mean]:
    """For each policy its mean with a 95% band, and its median. Each `x` has its seeds' regrets."""
    lines, labels, means = [], [], {name: _means(seeds) for name, seeds in regrets.items()}
    for name, style in styles(list(regrets), coherent).items():
        value, se = means[name]
        lines += axes.plot(x, value, markersize=4.5, markevery=max(len(x) // 8, 1), **style)
        axes.fill_between(
            x, value - BAND * se, value + BAND * se, color=style["color"], alpha=0.2, linewidth=0
        )
        medians = [np.median(seeds) if len(seeds) else np.nan for seeds in regrets[name]]
        axes.plot(x, medians, color=style["color"], linewidth=0.6, label="_median")
        last = regrets[name][-1] if len(x) else ()
        labels.append(name + (f" (worst regret {number(max(last), 3)})" if len(last) else ""))
    # Given explicitly, because Matplotlib drops a label that starts with an underscore.
    legend_below(axes, lines, list(map(as_text, labels)))
    return means


def _means(regrets: Sequence[Any]) -> Mean:
    means = [Mean.of(seeds) if len(seeds) else (np.nan, np.nan) for seeds in regrets]
    return Mean(*np.array(means, float).reshape(-1, 2).T)


def note_violations(axes: Axes, records: Mapping[str, Mapping[str, Any]]) -> None:
    """Beneath a plot of regret, since a violation can buy reward."""
    lines = [
        f"{name}: {words}" for name, own in records.items() if (words := violation_in_words(own))
    ]
    if lines:
        text = "\n".join(["Mean violation at the end", *map(as_text, lines)])
        axes.annotate(
            text,
            (0.5, 0),
            (0, -4),
            axes.xaxis.label,
            "offset points",
            ha="center",
            va="top",
            fontsize=8,
        )

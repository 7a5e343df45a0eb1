"""One look for every figure: that of the package's own plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from experiments.measures import Measure
from qbwk_jax.reports.drawing import MARKERS, legend_below, panels, styles

__all__ = ["finish", "guide", "legends", "line", "panels", "styles"]

# From Tol's muted palette, for what is no policy, so that a policy's colour means that policy.
_OTHER_COLOURS = ("#332288", "#882255", "#999933", "#44AA99", "#555555", "#AA4499")
_VARIANTS = (("P", "-."), ("*", ":"), ("X", (0, (5, 1, 1, 1, 1, 1))))


def line(
    axes: Axes,
    x: Sequence[float],
    y: Sequence[Measure],
    label: str,
    look: int,
    quantum: bool,
    policy: str | None = None,
) -> None:
    """Points with 95% bars. Quantum series have filled markers, and classical ones hollow.

    A `policy` has its own colour, and a `look` above 0 then marks a variant of it.
    """
    style: dict[str, Any] = {
        "color": _OTHER_COLOURS[look],
        "marker": MARKERS[look],
        "linestyle": "-" if quantum else "--",
    }
    if policy is not None:
        style = styles([policy])[policy]
        if look:
            style["marker"], style["linestyle"] = _VARIANTS[look - 1]
    style["markerfacecolor"] = style["color"] if quantum else "white"
    values, errors = np.transpose(y)
    size = 7.5 if style["marker"] in "P*X" else 4.5
    axes.errorbar(
        x, values, 1.96 * errors, label=label, markersize=size, linewidth=1.3, capsize=2, **style
    )


def guide(axes: Axes, x: Any, y: Any, label: str) -> None:
    """A line from theory."""
    axes.plot(x, y, ":", color="grey", label=label)


def finish(axes: Axes, title: str, xlabel: str, ylabel: str, **more: Any) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel, **{"xscale": "log", "yscale": "log"} | more)
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 30 * low:  # Too few powers of ten to read by.
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:,g}")
            axis.set_minor_formatter(NullFormatter())
    axes.set_title(title, fontsize=10)


def legends(figure: Figure) -> None:
    """One under the figure if the first panel's entries serve all, and else one under each."""
    entries = {axes: axes.get_legend_handles_labels() for axes in figure.axes}
    lines, labels = entries[figure.axes[0]]
    if len(entries) > 1 and all(set(own) <= set(labels) for _, own in entries.values()):
        columns = min(int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, labels)))), 5)
        look: dict[str, Any] = {"fontsize": 9, "frameon": False, "handlelength": 3}
        figure.legend(lines, labels, loc="outside lower center", ncols=columns, **look)
        figure.set_figheight(figure.get_figheight() + 0.3)
        return
    for axes, own in entries.items():
        legend_below(axes, *own)

"""One look for every figure: that of the package's own plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from experiments.measures import Measure
from qbwk_jax.reports.drawing import COLOURS, MARKERS, panels, styles

__all__ = ["COLOURS", "finish", "guide", "line", "panels", "styles"]


def line(
    axes: Axes, x: Sequence[float], y: Sequence[Measure], label: str, look: int, quantum: bool
) -> None:
    """Points with 95% bars. Quantum series are solid and filled, classical ones are neither."""
    values, errors = np.transpose(y)
    axes.errorbar(
        x,
        values,
        1.96 * errors,
        label=label,
        color=COLOURS[look],
        marker=MARKERS[look],
        markersize=4.5,
        markerfacecolor=COLOURS[look] if quantum else "white",
        linestyle="-" if quantum else "--",
        linewidth=1.3,
        capsize=2,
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
    axes.legend(fontsize=8, frameon=False, handlelength=3)

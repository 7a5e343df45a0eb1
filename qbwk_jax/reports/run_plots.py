"""Figures of one policy's runs: the story of a traced seed, and the spread over many seeds."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qbwk_jax.base.errors import InputError
from qbwk_jax.problems.kinds import AVERAGE
from qbwk_jax.problems.problem import Problem, by_context
from qbwk_jax.problems.scales import scaled_means
from qbwk_jax.reports.drawing import COLOURS, as_text, curves, panels
from qbwk_jax.simulation.run import Run, Trace
from qbwk_jax.studies.statistics import violation_in_words, violation_record

_MOST_LINES, _MOST_NAMES, _COLUMNS = len(COLOURS), 24, 400
_LOGARITHMIC_FROM = 10**5  # Rounds. Beyond it, all the learning is at the left edge otherwise.
_DASHES = ("-", "--", "-.", ":")
_KINDS = {"pulls": "#444444", "coherent queries": "#5B3FC4"}  # No arm has these colours.


def run_figure(run: Run, problem: Problem | None, unit: str) -> Figure:
    if np.ndim(run.regret) > 1:
        raise InputError("These are the runs of several problems. Plot one with runs.select(0).")
    arms, resources = _names(run, problem)
    count = 0 if run.passes is None else np.shape(run.passes)[-1]
    contexts = [f"context {i}" for i in range(count)]
    if problem is not None:
        if len(problem.contexts) != count:
            raise InputError("The problem has other contexts than these runs.")
        contexts = list(map(as_text, problem.contexts))
    figure = _figure(run, problem, unit, (arms, resources, contexts))
    if run.missed is not None:
        kinds = [AVERAGE] * len(resources) if problem is None else problem.limits
        names = resources if problem is None else problem.resources
        if words := violation_in_words(violation_record(names, kinds, np.atleast_2d(run.missed))):
            figure.supxlabel(f"Mean violation: {as_text(words)}", fontsize=8)
    return figure


def _figure(run: Run, problem: Problem | None, unit: str, names: Sequence[list[str]]) -> Figure:
    arms, resources, contexts = names
    if run.trace is None:
        return _spread(run, arms, contexts, unit if problem is None else problem.labels.reward)
    means = None if problem is None else np.asarray(by_context(problem, scaled_means(problem)))
    if problem is not None and problem.phased:  # The bounds follow no one phase's means.
        means, contexts = None, []
    if np.ndim(run.regret) == 0:
        title = f"One run, with a regret of {run.regret:.4g}"
        return _story(run.trace, arms, resources, means, title + _ending(run), contexts)
    worst = int(np.argmax(run.regret))
    title = (
        f"Seed {worst}, the worst of {len(run.regret):,}, with a regret of {run.regret[worst]:.4g}"
    )
    trace = run.select(worst).trace
    assert trace is not None
    return _story(trace, arms, resources, means, title + _ending(run.select(worst)), contexts)


def _ending(run: Run) -> str:
    is_spent = run.missed is None and (np.asarray(run.budget_left) < 0).any()
    return f". A budget ran out in round {float(run.rounds):,.0f}" * bool(is_spent)


def _names(run: Run, problem: Problem | None) -> tuple[list[str], list[str]]:
    sizes = np.shape(run.pulls)[-1], np.shape(run.budget_left)[-1]
    if problem is None:
        return [f"arm {i}" for i in range(sizes[0])], [f"resource {i}" for i in range(sizes[1])]
    if sizes != (len(problem.arms), len(problem.resources)):
        raise InputError("The problem has other arms or resources than these runs.")
    return list(map(as_text, problem.arms)), list(map(as_text, problem.resources))


def _name_arms(axes: Axes, arms: Sequence[str], kind: str = "arm") -> None:
    if len(arms) <= _MOST_NAMES:
        axes.set_yticks(range(len(arms)), arms)
    else:
        axes.set_ylabel(kind)
    axes.set_ylim(len(arms) - 0.5, -0.5)


def _spread(run: Run, arms: Sequence[str], contexts: Sequence[str], unit: str) -> Figure:
    regrets = np.atleast_1d(np.asarray(run.regret, float))
    pulls, over_time = np.atleast_2d(np.asarray(run.pulls, float)), np.size(run.regret_curve) > 0
    figure, (left, middle, *right) = panels(2 + over_time)
    left.hist(regrets, bins=min(40, max(regrets.size // 4, 1)), color=COLOURS[0], alpha=0.6)
    for name, value, dashes in (("mean", regrets.mean(), "-"), ("median", np.median(regrets), ":")):
        left.axvline(value, color="black", linestyle=dashes, label=f"{name} {value:.4g}")
    left.set(xlabel=f"regret ({as_text(unit)})", ylabel="seeds")
    left.yaxis.set_major_locator(MaxNLocator(integer=True))
    _legend_above(left)
    if contexts:
        _shares_by_context(middle, run, arms, contexts)
    else:
        middle.barh(range(len(arms)), pulls.mean(axis=0), color=COLOURS[0], alpha=0.6)
        middle.set(xlabel="mean pulls")
        _name_arms(middle, arms)
    for axes in right:
        regret = list(np.atleast_2d(run.locked_regret_curve).T)
        curves(axes, np.atleast_2d(run.checkpoints)[0], {"mean": regret})
        axes.set(xlabel="round t", ylabel=f"regret so far ({as_text(unit)})")
    return figure


def _shares_by_context(axes: Axes, run: Run, arms: Sequence[str], contexts: Sequence[str]) -> None:
    counts = np.concatenate(
        [np.asarray(run.context_pulls, float), np.asarray(run.passes, float)[..., None]], -1
    )
    counts = counts.reshape(-1, *counts.shape[-2:]).sum(axis=0)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    axes.figure.colorbar(image, label="share of the context's rounds")
    if len(arms) <= _MOST_NAMES:
        axes.set_xticks(range(len(arms) + 1), [*arms, "(pass)"], rotation=45, ha="right")
    _name_arms(axes, contexts, "context")
    axes.grid(False)


def _legend_above(axes: Axes) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, fontsize=8, frameon=False)


def _legend_beside(axes: Axes, lines: Sequence[Any], labels: Sequence[str]) -> None:
    axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)


def _story(
    trace: Trace,
    arms: Sequence[str],
    resources: Sequence[str],
    means: np.ndarray | None,
    title: str,
    contexts: Sequence[str],
) -> Figure:
    played = np.asarray(trace.arm) >= 0
    rounds = np.asarray(trace.round, float)[played]
    if not rounds.size:
        raise InputError("This run played no round, so there is nothing to draw.")
    place = ""
    if contexts:  # There is room for the bounds of one.
        shown = int(np.bincount(np.asarray(trace.context)[played]).argmax())
        trace, place = _in_context(trace, shown), f"\nin {contexts[shown]}"
        means = None if means is None else means[:, shown]
    bounded = _bounded(trace, played, resources)
    figure, axes = panels(1 + bool(resources) + len(bounded), columns=1, size=(8.5, 2.4))
    logarithmic = rounds[-1] >= _LOGARITHMIC_FROM
    _choices(axes[0], trace, played, arms, logarithmic)
    if resources:
        _budgets(axes[1], trace, played, resources)
    for panel, (coordinate, label, ends) in zip(axes[1 + bool(resources) :], bounded, strict=True):
        _bounds(panel, trace, played, arms, ends, None if means is None else means[coordinate])
        panel.set_ylabel(f"bounds on {label}{place}\n(scaled to 0 … 1)")
    for panel in axes:
        panel.set_xscale("log" if logarithmic else "linear")
        panel.set_xlim(1 if logarithmic else 0, rounds[-1])
    axes[-1].set_xlabel("round t")
    figure.suptitle(title, fontsize=11)
    return figure


def _in_context(trace: Trace, context: int) -> Trace:
    least_axes = {
        f"{kind}_{end}": n for kind, n in (("reward", 3), ("cost", 4)) for end in ("lower", "upper")
    }
    own: dict[str, Any] = {
        name: np.asarray(part)[..., context, :]
        for name, part in trace.info.items()
        if np.ndim(part) == least_axes.get(name)
    }
    return dataclasses.replace(trace, info=trace.info | own)


def _choices(
    axes: Axes, trace: Trace, played: np.ndarray, arms: Sequence[str], logarithmic: bool
) -> None:
    """A band for each arm, as dark as its share of the pulls, with coherent queries below."""
    rounds = np.append(0.0, np.asarray(trace.round, float)[played])
    spacing = np.geomspace if logarithmic else np.linspace
    edges = np.unique(np.append(0, np.round(spacing(1, rounds[-1], _COLUMNS))))
    pulls = np.asarray(trace.pulls, float)[played]
    asked = np.maximum(trace.coherent_reward_queries, trace.coherent_cost_queries)[played]
    # A record does not say which of its arms was coherent, so they share its queries.
    coherent = pulls * (asked / np.maximum(pulls.sum(axis=1), 1))[:, None]

    def shares(counts: np.ndarray) -> np.ndarray:
        totals = np.vstack([np.zeros(len(arms)), counts.cumsum(axis=0)])
        return np.diff([np.interp(edges, rounds, own) for own in totals.T]) / np.diff(edges)

    rows = np.arange(len(arms))[:, None] + np.array([-0.4, 0.1, 0.4])
    for half, (counts, colour) in enumerate(zip((pulls, coherent), _KINDS.values(), strict=True)):
        cells = np.full((rows.size - 1, edges.size - 1), np.nan)
        cells[half::3] = np.where((share := shares(counts)) > 0, share, np.nan)
        colours = LinearSegmentedColormap.from_list("share", [(colour, 0.2), colour])
        axes.pcolormesh(edges, rows.ravel(), cells, cmap=colours, vmin=0, vmax=1, rasterized=True)
    keys = [axes.plot([], [], color=colour, linewidth=6)[0] for colour in _KINDS.values()]
    kinds = list(_KINDS)[: 1 + bool(asked.any())]
    _legend_beside(axes, keys[: len(kinds)], kinds)
    _name_arms(axes, arms)
    axes.grid(False)


def _budgets(axes: Axes, trace: Trace, played: np.ndarray, resources: Sequence[str]) -> None:
    left, rounds = np.asarray(trace.budget_left, float)[played], np.asarray(trace.round)[played]
    # An average may start at 0, and a stock that refills does.
    start = left[0] + np.asarray(trace.cost, float)[0]
    whole = np.maximum(np.abs(np.vstack([start, left])).max(axis=0), 1e-30)
    lines = []
    for index, percent in enumerate((100 * left / whole).T[:_MOST_LINES]):
        # Backwards from black, so that the first resource does not look like the first arm.
        colour = COLOURS[COLOURS.index("#000000") - index]
        lines += axes.plot(rounds, percent, color=colour, linestyle=_DASHES[index % 4])
    _legend_beside(axes, lines, resources[: len(lines)])
    axes.set_ylabel("budget left (%)")


def _bounded(
    trace: Trace, played: np.ndarray, resources: Sequence[str]
) -> list[tuple[int, str, list[np.ndarray]]]:
    """The coordinate, name and bounds of the reward, and of the resource that is most used up."""

    def ends(kind: str) -> list[np.ndarray]:
        keys = [f"{kind}_lower", f"{kind}_upper"]
        return [np.asarray(trace.info[key])[played] for key in keys if key in trace.info]

    found = [(0, "the reward", ends("reward"))] if len(ends("reward")) == 2 else []
    shape = (len(resources), np.shape(trace.pulls)[-1])
    if resources and [end.shape[1:] for end in ends("cost")] == [shape] * 2:
        left = np.asarray(trace.budget_left, float)[played]
        scarce = int(np.argmin(left[-1] / (left[0] + np.asarray(trace.cost, float)[0])))
        found.append((1 + scarce, resources[scarce], [end[:, scarce] for end in ends("cost")]))
    return found


def _bounds(
    axes: Axes,
    trace: Trace,
    played: np.ndarray,
    arms: Sequence[str],
    ends: Sequence[np.ndarray],
    means: np.ndarray | None,
) -> None:
    rounds, (lower, upper) = np.asarray(trace.round)[played], ends
    leading, lines = np.sort(np.argsort(-np.sum(trace.pulls, axis=0))[:_MOST_LINES]), []
    for index, arm in enumerate(leading):
        look: dict[str, Any] = {"color": COLOURS[index], "linestyle": _DASHES[index % 4]}
        axes.fill_between(rounds, lower[:, arm], upper[:, arm], color=COLOURS[index], alpha=0.12)
        lines += axes.plot(rounds, lower[:, arm], rounds, upper[:, arm], linewidth=1, **look)[:1]
        if means is not None:
            axes.plot(rounds[-1], means[arm], "<", color=COLOURS[index], clip_on=False)
    _zoom(axes, [end[len(rounds) // 4 :, leading] for end in ends], means, leading)
    truth = [] if means is None else axes.plot([], [], "<", color="grey")
    _legend_beside(axes, lines + truth, [arms[arm] for arm in leading] + ["true mean"] * len(truth))


def _zoom(axes: Axes, late: Sequence[np.ndarray], means: np.ndarray | None, arms: Any) -> None:
    """The first bounds span all of [0, 1], on which scale close arms could not be told apart."""
    values = np.append(late, [] if means is None else means[arms])
    values = values[np.isfinite(values)]
    if values.size and (span := np.ptp(values)) > 0:
        (bottom, top), margin = axes.get_ylim(), span / 4
        axes.set_ylim(max(values.min() - margin, bottom), min(values.max() + margin, top))

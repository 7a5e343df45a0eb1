"""The outcomes of several problems as those of one, in which each phase is a context."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, concrete, whole_number
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.labels import Labels
from qbwk_jax.problems.log import Log
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.poisson import Poisson
from qbwk_jax.problems.table import Mixed, Table


def in_turn(phases: Sequence[Outcomes]) -> Outcomes:
    kinds = {type(phase) for phase in phases}
    if kinds == {Bernoulli}:
        return jax.tree.map(_side_by_side, *phases)
    if kinds <= {Bernoulli, Table, Mixed}:
        return _on_one_list([_as_table(phase) for phase in phases])
    if len(logs := [phase for phase in phases if isinstance(phase, Log)]) == len(phases):
        return _one_log(logs)
    if len(sales := [phase for phase in phases if isinstance(phase, Poisson)]) == len(phases):
        return _at_one_price(sales)
    names = " and ".join(sorted(kind.__name__.lower() for kind in kinds))
    raise InputError(
        f"Phases can be all logs, all Poisson, or any coins and tables. These are {names}."
    )


def labels_in_turn(phases: Sequence[Labels]) -> dict[str, Any]:
    first = phases[0]
    preparations = tuple(
        ((row, number * len(first.arms) + arm), source)
        for number, own in enumerate(phases)
        for (row, arm), source in own.preparations
    )
    rows = [own.effective_rows for own in phases]
    return {
        "reward": first.reward,
        "horizon": first.horizon,
        "preparations": preparations,
        "effective_rows": sum(rows, ()) if all(rows) else (),
    }


def _side_by_side(*parts: Array) -> Array:
    return jnp.concatenate(parts, axis=-1)


def _as_table(outcomes: Outcomes) -> Table:
    if isinstance(outcomes, Table):
        return outcomes
    if isinstance(outcomes, Bernoulli):
        return Table.of_coins(outcomes.mean, [False] * len(outcomes.mean))
    assert isinstance(outcomes, Mixed)
    both = _stacked([_as_table(outcomes.coins), outcomes.table])
    arms = jnp.arange(outcomes.tabulated.size)
    chosen = jnp.where(outcomes.tabulated, arms + arms.size, arms)
    return jax.tree.map(lambda part: part[..., chosen], both)


def _stacked(tables: Sequence[Table]) -> Table:
    size = max(len(table.probabilities) for table in tables)

    def padded(table: Table) -> Table:
        more = (0, size - len(table.probabilities)), (0, 0)
        values = jnp.pad(table.values, ((0, 0), *more))
        return Table(jnp.pad(table.chances(), more), values, table.counts)

    return jax.tree.map(_side_by_side, *map(padded, tables))


def _on_one_list(tables: Sequence[Table]) -> Table:
    """A policy knows an arm's list, so every phase lists the outcomes of all."""
    whole, count = _stacked(tables), len(tables)
    size, arms = len(whole.probabilities), whole.counts.size // count
    # By arm: all its phases' outcomes, with the padding as copies of each phase's first.
    listed = jnp.arange(size, dtype=jnp.int32)[:, None] < whole.counts[None]
    values = jnp.where(listed[None], whole.values, whole.values[:, :1])
    values = (
        values.reshape(-1, size, count, arms).transpose(3, 2, 1, 0).reshape(arms, size * count, -1)
    )
    kept = places = np.tile(np.arange(size * count), (arms, 1))
    counts = np.full(arms, size * count)
    if (known := concrete(values)) is not None:
        found = [np.unique(own, return_index=True, return_inverse=True, axis=0) for own in known]
        counts, places = (
            np.array([len(own[1]) for own in found]),
            np.array([x[2].ravel() for x in found]),
        )
        kept = np.array([np.resize(own[1], counts.max()) for own in found])
    whole_number(
        "The number of outcomes of an arm in all phases", kept.shape[1], 1, limits.OUTCOMES
    )
    rows = np.reshape(places, (arms, count, size)).transpose(2, 1, 0).reshape(size, -1)
    chances = jnp.zeros((kept.shape[1], count * arms))
    chances = chances.at[rows, np.arange(count * arms)[None]].add(whole.probabilities)
    values = jnp.take_along_axis(values, jnp.asarray(kept)[:, :, None], axis=1).transpose(2, 1, 0)
    return Table(chances, jnp.tile(values, count), jnp.asarray(np.tile(counts, count), jnp.int32))


def _one_log(logs: Sequence[Log]) -> Log:
    counts = np.concatenate([log.counts for log in logs])
    whole_number("The number of rows", int(counts.sum()), 1, limits.LOG_ROWS)
    rows, weights = np.concatenate([log.rows for log in logs], dtype=float), None
    if any(log.weights is not None for log in logs):
        even = (np.ones(len(log.rows)) if log.weights is None else log.weights for log in logs)
        weights = np.concatenate(list(even), dtype=float)
    return Log.of(rows, np.repeat(np.arange(counts.size), counts), weights)


def _at_one_price(phases: Sequence[Poisson]) -> Poisson:
    known = concrete([phase.each for phase in phases])
    if known is not None and (known != known[:1]).any():
        raise InputError(
            "Poisson phases may differ only in their rates, since a policy knows all the rest."
        )
    rates = _side_by_side(*(phase.rate for phase in phases))
    each = as_float(jnp.tile(phases[0].each, len(phases)))
    return Poisson(rates, each, max(phase.most for phase in phases))

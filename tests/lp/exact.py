"""LPs whose entries span twelve decades, and their optima in rational arithmetic."""

from fractions import Fraction

import numpy as np


def wide_programs(kind, count, rows=4, columns=10):
    generator = np.random.default_rng(rows)
    reward, cost, budget = (
        10 ** generator.uniform(-6, 6, (count, *shape))
        for shape in ((columns,), (rows, columns), (rows,))
    )
    if kind != "dense":
        cost[:, 1:] *= generator.random(cost[:, 1:].shape) < 0.7
    if kind == "bandit":
        reward, cost[:, 0], budget[:, 0] = generator.random(reward.shape), 1, 1
    if kind == "signed":
        cost[:, 1:] *= np.where(generator.random(cost[:, 1:].shape) < 0.2, -1, 1)
    return [part.astype(np.float32) for part in (reward, cost, budget)]


def exact_optimum(reward, cost, budget):
    """The textbook tableau under Bland's rule."""
    rows, columns = cost.shape
    table = np.block([[cost, np.eye(rows), budget[:, None]], [-reward, np.zeros(rows + 1)]])
    table = np.vectorize(Fraction, otypes=[object])(table)
    basis = list(range(columns, columns + rows))
    while (gainful := np.flatnonzero(table[-1, :-1] < 0)).size:
        column = table[:, gainful[0]].copy()
        row = min(
            np.flatnonzero(column[:-1] > 0), key=lambda j: (table[j, -1] / column[j], basis[j])
        )
        pivot = table[row] / column[row]
        table -= np.outer(column, pivot)
        table[row], basis[row] = pivot, gainful[0]
    return table[-1, -1]

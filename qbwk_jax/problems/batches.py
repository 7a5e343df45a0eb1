"""Batches of problems, as `jax.vmap` makes them."""

import operator

import jax
import numpy as np

from qbwk_jax.base.errors import (
    InputError,
)
from qbwk_jax.problems.problem import Problem, batch_shape


def members(problem: Problem) -> list[Problem]:
    """Those of a batch, in order, or else the problem itself."""
    if not isinstance(problem, Problem) or not (shape := batch_shape(problem)):
        return [problem]
    if 0 in shape:
        raise InputError("This batch holds no problem.")
    return [jax.tree.map(operator.itemgetter(index), problem) for index in np.ndindex(shape)]


def require_single(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"A Problem is needed, such as qb.load('pricing'), not {problem!r}.")
    if shape := batch_shape(problem):
        raise InputError(
            f"This is a batch of problems, of shape {shape}, and one is needed. qb.sweep and "
            "qb.analyze take a batch. Otherwise use jax.vmap, or take one member with "
            "jax.tree.map(lambda x: x[0], problems)."
        )

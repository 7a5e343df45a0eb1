"""The solvers by name."""

import functools
from collections.abc import Callable

from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.game import Game
from qbwk_jax.lp.inexact import Inexact
from qbwk_jax.lp.mirror_descent import MirrorDescent
from qbwk_jax.lp.simplex import Simplex
from qbwk_jax.quantum.gibbs import HintedGibbs, MultiGibbs, UniformGibbs

SOLVERS: dict[str, Callable[..., Solver]] = {
    "simplex": lambda **_: Simplex(),
    "mirror-descent": MirrorDescent,
    "inexact": Inexact,
    "game": Game,
    "quantum-game": functools.partial(Game, sampler=HintedGibbs()),
    "quantum-game-multi": functools.partial(Game, sampler=MultiGibbs()),
    "quantum-game-uniform": functools.partial(Game, sampler=UniformGibbs()),
    "quantum-game-formula": functools.partial(Game, sampler=HintedGibbs(formula=True)),
    "quantum-game-uniform-formula": functools.partial(Game, sampler=UniformGibbs(formula=True)),
}


def solver(name: str, eps: float | None = None) -> Solver:
    """An LP solver by name.

    Args:
        name: `qbwk list` gives them all.
        eps: ε_LP, which the exact simplex meets whatever it is.

    Returns:
        The solver.
    """
    if name not in SOLVERS:
        raise unknown_name("LP solver", name, SOLVERS)
    return SOLVERS[name](**({} if eps is None else {"eps": eps}))


def checked_solver(solver: object) -> Solver:
    if not isinstance(solver, Solver | None):
        raise InputError(f"A solver such as qb.lp.Simplex() is needed, not {solver!r}.")
    return Simplex() if solver is None else solver

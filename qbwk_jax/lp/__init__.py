"""Solvers for packing LPs: maximise rewardᵀx subject to cost·x ≤ budget and x ≥ 0."""

from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.game import Game
from qbwk_jax.lp.inexact import Inexact
from qbwk_jax.lp.mirror_descent import MirrorDescent
from qbwk_jax.lp.names import solver
from qbwk_jax.lp.simplex import Simplex
from qbwk_jax.lp.solution import Solution, Status

__all__ = ["Game", "Inexact", "MirrorDescent", "Simplex", "Solution", "Solver", "Status", "solver"]

"""A check that an LP solver finds what it claims, on the kinds of LP that policies pose."""

import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax.base.errors import InputError
from qbwk_jax.base.modules import overrides
from qbwk_jax.checks.rules import pure_result
from qbwk_jax.lp import Simplex, Solver
from qbwk_jax.lp.abstract import checked_guess, cold_start, searched
from qbwk_jax.lp.certificate import certify
from qbwk_jax.lp.solution import Point, Program

_ROWS, _COLUMNS, _EACH = 3, 5, 8
_KINDS = (
    "an ordinary LP",
    "an LP with tied columns",
    "an LP in which some costs are 0, as they are before an arm's first pull",
    "an LP in which some rewards are 0",
    "an LP with no reward at all",
    "an LP with a tight budget",
)


def check_solver(solver: Solver) -> None:
    """Check a solver against the simplex, on 48 small LPs like those that policies solve.

    It must trace, be a pure function of its arguments and give no NaN. Its point must come within
    its `tolerance` of the optimum, and its prices must prove that.

    Args:
        solver: the one to check.

    Raises:
        InputError: naming the rule that is broken, and what to change.
    """
    if not isinstance(solver, Solver):
        raise InputError("A solver must be an instance of a subclass of qb.lp.Solver.")
    name, programs = type(solver).__name__, _programs()

    def one(program: Program, key: jax.Array) -> tuple[jax.Array, ...]:
        start = cold_start(program)
        if overrides(solver, "find"):
            guess = checked_guess(solver, program, solver.find(*program, start, key))
        else:
            guess = Point._make(searched(solver, program, start, key)[0])
        finite = jnp.isfinite(guess.x).all() & jnp.isfinite(guess.prices).all()
        _, lower, upper = certify(program, guess)
        return finite, lower, upper, solver.allowed_gap(program, lower)

    keys = jax.random.split(jax.random.key(0), len(programs.reward))
    found = pure_result(name, jax.vmap(one), programs, keys)
    finite, lower, upper, allowed = map(np.asarray, found)
    best = np.asarray(jax.vmap(Simplex().solve)(*programs).value)
    if not finite.all():
        kind = _KINDS[finite.argmin() // _EACH]
        raise InputError(f"On {kind}, {name} gives a NaN or an infinity. Guard its divisions.")
    if (excess := best - lower - allowed).max() > 1e-5:
        at = excess.argmax()
        raise InputError(
            f"On {_KINDS[at // _EACH]}, {name}'s point earns {lower[at]:.4g} once it is made "
            f"feasible, and the optimum is {best[at]:.4g}. Let it search for longer or, if it is "
            "approximate, say by how much in tolerance(reward)."
        )
    if (excess := upper - lower - allowed).max() > 1e-5:
        at = excess.argmax()
        raise InputError(
            f"On {_KINDS[at // _EACH]}, {name}'s prices show only that the optimum is at most "
            f"{upper[at]:.4g}, and it is {best[at]:.4g}. They must be the dual solution: the "
            "reward that one more unit of each row's budget would add."
        )


def _programs() -> Program:
    """Row 0 is time, as in a policy's LP."""
    rng, shape = np.random.default_rng(0), (len(_KINDS), _EACH)
    reward = rng.uniform(0.05, 1, (*shape, _COLUMNS))
    cost = rng.uniform(0.05, 1, (*shape, _ROWS, _COLUMNS))
    budget = rng.uniform(0.2, 0.7, (*shape, _ROWS))
    reward[1, :, 1:3], cost[1, :, :, 1:3] = reward[1, :, :1], cost[1, :, :, :1]
    cost[2, :, :, ::2], reward[3, :, ::2], reward[4], budget[5, :, 1] = 0, 0, 0, 0.02
    cost[:, :, 0], budget[:, :, 0] = 1, 1
    return Program._make(
        jnp.asarray(x.reshape(-1, *x.shape[2:]), float) for x in (reward, cost, budget)
    )

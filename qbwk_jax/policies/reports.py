"""A policy's report, which may hold any names, and the figures that a run takes from it."""

from collections.abc import Collection

import jax.numpy as jnp
from jaxtyping import Array, Float

from qbwk_jax.problems.relaxation import Relaxation

Report = dict[str, Array]
PHASES = (
    "identified", "identified_correctly", "phase_one_rounds", "phase_one_regret", "phase_two_regret"
)  # fmt: skip
_COUNTS = ("lp_solves", "lp_unconverged")
_ACCESSES = ("matrix_queries", "qram_writes", "certificate_queries")


def read(report: Report, optimum: Relaxation, regret: Float[Array, ""]) -> tuple[Report, Report]:
    """The ledger's entries, and the rest. A name counts as ours only if it has our shape too."""
    info, ledger = dict(report), {}
    for name in (*_COUNTS, *_ACCESSES):
        none = jnp.zeros((), jnp.int32 if name in _COUNTS else float)
        ledger[name] = info.pop(name, none) if jnp.ndim(info.get(name, none)) == 0 else none
    arms = optimum.gaps.shape
    shapes = {"identified": (), "phase_one_pulls": arms, "optimal_arms": arms}
    shapes["binding"] = optimum.binding.shape
    if all(name in info and jnp.shape(info[name]) == shapes[name] for name in shapes):
        info |= _phase_figures(info, optimum, regret)
    return ledger, info


def has_phases(info: Collection[str]) -> bool:
    return all(name in info for name in PHASES)


def _phase_figures(info: Report, optimum: Relaxation, regret: Float[Array, ""]) -> Report:
    """Judge a two-phase policy's findings, and split its regret as the paper's proof does."""
    identified, pulls = jnp.asarray(info["identified"], bool), info["phase_one_pulls"]
    correct = (info["optimal_arms"] == optimum.optimal_arms).all()
    first = jnp.where(identified, (pulls.astype(float) * optimum.gaps).sum(), regret)
    return {
        "identified_correctly": identified & correct & (info["binding"] == optimum.binding).all(),
        "phase_one_rounds": pulls.sum(dtype=pulls.dtype),
        "phase_one_regret": first,
        "phase_two_regret": regret - first,
    }

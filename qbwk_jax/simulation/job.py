"""A checked request for a run."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from qbwk_jax._compiler import target
from qbwk_jax.base import features, limits
from qbwk_jax.base.errors import InputError, concrete, require, unknown_name, whole_number
from qbwk_jax.base.modules import overrides
from qbwk_jax.base.settings import is_eager, x64_enabled, x64_scope
from qbwk_jax.learners.circuits import circuits_of
from qbwk_jax.learners.messages import Circuits
from qbwk_jax.lp import Game
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.numerics.precision import LongCount, in_default_precision
from qbwk_jax.policies.allocator import DEFAULT_BATCH
from qbwk_jax.policies.door import (
    for_problem,
    memory_of,
    offers_blocks,
    own_batch,
    warn_if_misled,
)
from qbwk_jax.policies.options import require_batch
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.problems.batches import require_single
from qbwk_jax.problems.feasibility import require_feasible
from qbwk_jax.problems.problem import Problem, anonymous, features_of
from qbwk_jax.quantum.faults import QPU, Faults
from qbwk_jax.simulation.coherent import Registers
from qbwk_jax.simulation.delays import checked_delay
from qbwk_jax.simulation.processor import faults_for
from qbwk_jax.simulation.showing import setting_of
from qbwk_jax.simulation.world import CHARGES


class TraceSize(NamedTuple):
    stride: int
    records: int


class Job(eqx.Module):
    """Everything about a run but its key."""

    problem: Problem
    policy: BasePolicy
    horizon: Int[Array, ""] | LongCount
    checkpoints: Int[Array, " checkpoints"] | LongCount
    batch: Float[Array, ""] | None  # ρ, or None to run round by round.
    charge: str = eqx.field(static=True)
    registers: Registers = eqx.field(static=True)
    # Tells the edits of a policy's code apart, which would otherwise share a compilation.
    fingerprint: str = eqx.field(static=True, default="")
    in_64_bits: bool = eqx.field(static=True, default=False)
    faults: Faults | None = None
    # Whether an arm's n-th pull has the same luck in every run of a key, as smoothing wants.
    coupled: bool = eqx.field(static=True, default=False)
    keeps_usage: bool = eqx.field(static=True, default=False)
    delay: int = eqx.field(static=True, default=0)

    @property
    def length(self) -> int:
        """The horizon, where it is not traced."""
        return int(jax.device_get(self.horizon).astype(np.int64))

    @property
    def plays_games(self) -> bool:
        return isinstance(getattr(self.policy, "solver", None), Game)

    def fitted_to(self, platform: str) -> "Job":
        pulls = most_pulls(self.problem, self.length)
        in_64_bits = self.batch is not None and _blocks_need_64_bits(platform, pulls)
        return dataclasses.replace(self, in_64_bits=in_64_bits)

    def is_sequential(self, platform: str) -> bool:
        """Whether seeds run one after another.

        A statevector is too large to carry in lanes that do not need it. A game is rare and long,
        and a CPU's lanes would all wait for it.
        """
        return any(self.registers) or (self.plays_games and platform in ("cpu", "plain"))


def prepare(
    problem: Problem,
    policy: BasePolicy,
    horizon: ArrayLike,
    checkpoints: ArrayLike | Sequence[int] | None = None,
    charge: str = "sample",
    batch: ArrayLike | None = None,
    qpu: QPU | None = None,
    delay: int = 0,
) -> Job:
    given, problem = problem, checked_problem(problem)
    for_problem(policy, problem)  # It may refuse.
    warn_if_misled(policy, problem)
    require_charge(charge)
    if given.budget_per_round.dtype != problem.budget_per_round.dtype:
        policy = in_default_precision(policy)
    marks = () if checkpoints is None else checkpoints
    if concrete(horizon) is not None:
        horizon = whole_number("horizon", horizon, 1, limits.HORIZON)
        _require_rising(marks, horizon)
    batch = batch_of(policy, horizon, batch)
    delay = checked_delay(delay, policy)
    if batch is not None:
        features.require_together(
            features.BLOCKS, *features_of(problem), *[features.DELAY] * (delay > 0)
        )
    if isinstance(horizon, int):
        if batch is None:
            require_few_pulls(problem, horizon)
            _require_exact_counts(policy, horizon)
        _require_sound_circuits(problem, policy, horizon, batch is not None)
    circuits, faults = _circuits_in_outline(problem, policy), None
    if qpu is not None:
        arms = eqx.filter_eval_shape(lambda: problem.mean_reward).shape[-1]
        faults = in_default_precision(faults_for(qpu, circuits, arms))
    if batch is None:
        rounds, marks = (jnp.asarray(count).astype(jnp.int32) for count in (horizon, marks))
        if _needs_registers(circuits):
            circuits = circuits_of(policy, setting_of(problem, rounds))
        registers = registers_for(problem, circuits, horizon)
        return Job(
            problem, policy, rounds, marks, None, charge, registers, faults=faults, delay=delay
        )
    if _needs_registers(circuits):
        features.require_together(features.STATEVECTOR, features.BLOCKS)
    stops = LongCount.of(horizon), LongCount.of(marks)
    pulls = most_pulls(problem, horizon) if isinstance(horizon, int) else horizon
    in_64_bits = _blocks_need_64_bits(target(), pulls)
    return Job(
        problem,
        policy,
        *stops,
        as_float(batch),
        charge,
        Registers(),
        in_64_bits=in_64_bits,
        faults=faults,
    )


def checked_problem(problem: Problem) -> Problem:
    """One problem, without its names."""
    require_single(problem)
    require_feasible(problem)
    return in_default_precision(anonymous(problem))


def most_pulls(problem: Problem, horizon: Any) -> int:
    return int(horizon) * (1 if problem.sets is None else problem.sets.slots)


def require_few_pulls(problem: Problem, horizon: int) -> None:
    if (pulls := most_pulls(problem, horizon)) > limits.ROUNDS:
        raise InputError(
            f"These sets could take {pulls:,} pulls, and round by round the limit is "
            f"{limits.ROUNDS:,}. Run in blocks, with batch={DEFAULT_BATCH}."
        )


def _require_exact_counts(policy: BasePolicy, horizon: int) -> None:
    """Counts that fade are floats."""
    memory = None if (own := memory_of(policy)) is None else concrete(own.rounds)
    if (
        memory is not None
        and min(float(memory), horizon) > limits.NARROW_BLOCKS
        and not x64_enabled()
    ):
        raise InputError(
            f"Round by round, a memory holds up to {limits.NARROW_BLOCKS:,} rounds. Run in blocks, "
            f"with batch={DEFAULT_BATCH}, or set JAX_ENABLE_X64=1."
        )


def require_charge(charge: str) -> None:
    if charge not in CHARGES:
        raise unknown_name("charge", charge, CHARGES)


def _blocks_need_64_bits(platform: str, horizon: ArrayLike) -> bool:
    """A TPU only emulates 64 bits, so it goes without them while float32 holds every count."""
    return platform != "tpu" or not isinstance(horizon, int) or horizon > limits.NARROW_BLOCKS


def batch_of(
    policy: BasePolicy, horizon: ArrayLike, asked: ArrayLike | None = None
) -> ArrayLike | None:
    """The ρ that is asked for, or else the policy's own, or else the horizon's default."""
    offers, too_long = offers_blocks(policy), isinstance(horizon, int) and horizon > limits.ROUNDS
    batch = asked if asked is not None else own_batch(policy)
    if batch is None and not too_long:
        return None
    if batch is not None:
        require_batch(batch)
    if not offers:
        raise InputError(
            f"{type(policy).__name__} has no batched form, so it runs round by round, up to "
            f"T = {limits.ROUNDS:,}. To offer blocks, define select_block and update_block in the "
            "class that defines select and update."
        )
    return DEFAULT_BATCH if batch is None else batch


def _require_rising(checkpoints: ArrayLike | Sequence[int], horizon: int) -> None:
    if (known := concrete(checkpoints)) is not None:
        rising = known.ndim == 1 and (known[1:] >= known[:-1]).all()
        rule = "a rising list of whole rounds from 0 to the horizon"
        require(
            "checkpoints", known, lambda x: rising & (x >= 0) & (x <= horizon) & (x % 1 == 0), rule
        )


def _require_sound_circuits(
    problem: Problem, policy: BasePolicy, horizon: int, in_blocks: bool
) -> None:
    """In a run they are built from a traced horizon, so nothing in them can be checked there."""
    if not overrides(policy, "circuits"):
        return
    in_64_bits = in_blocks and _blocks_need_64_bits(target(), horizon)
    with jax.ensure_compile_time_eval(), x64_scope(in_64_bits or x64_enabled()):
        rounds = jnp.asarray(horizon, jnp.int64 if in_64_bits else jnp.int32)
        setting = setting_of(problem, rounds, in_blocks)
        circuits = circuits_of(policy, setting)
        if circuits is None or circuits.failure is None or concrete(circuits.failure) is None:
            return
        rate = meant = float(circuits.failure)
        with contextlib.suppress(TypeError, ValueError):  # The policy may need an integer.
            unbounded = eqx.tree_at(lambda tree: tree.horizon, setting, rounds.astype(float))
            meant = float(cast(Any, policy.circuits(unbounded)).failure)
    name = f"The failure rate in {type(policy).__name__}.circuits"
    if meant > 0 and not np.isclose(rate, meant, rtol=1e-2, atol=0):
        raise InputError(
            f"{name} is {rate:.3g}, but {meant:.3g} seems to be meant. setting.horizon is an "
            f"{rounds.dtype}, whose powers overflow: use setting.horizon.astype(float)."
        )
    require(name, np.float64(rate), lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")


def _circuits_in_outline(problem: Problem, policy: BasePolicy) -> Circuits | None:
    """With shapes in place of their arrays."""

    def circuits() -> Any:
        return circuits_of(policy, setting_of(problem, jnp.int32(2)))

    return circuits() if is_eager() else eqx.filter_eval_shape(circuits)


def _needs_registers(circuits: Circuits | None) -> bool:
    if circuits is None:
        return False
    estimators = circuits.reward, getattr(circuits.cost, "estimator", None)
    return any(getattr(estimator, "backend", "law") != "law" for estimator in estimators)


def registers_for(problem: Problem, circuits: Circuits | None, horizon: ArrayLike) -> Registers:
    """The phase register that each estimator needs on the statevector back end."""
    if circuits is None or not _needs_registers(circuits):
        return Registers()
    features.require_together(features.STATEVECTOR, *features_of(problem))
    outcomes = jax.eval_shape(lambda: problem.outcomes.marginals(jnp.int32(0)))[0].shape[1]
    return Registers(
        circuits.reward.register(horizon, outcomes),
        None if circuits.cost is None else circuits.cost.register(horizon, outcomes),
    )

"""Bare shots. They end too often for a rare branch, so every round draws their qubits."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from qbwk_jax._compiler import materialise
from qbwk_jax.learners.messages import Aim, Readout, by_coordinate
from qbwk_jax.numerics import binomial
from qbwk_jax.numerics.arrays import one_hot, overwrite, pick, put
from qbwk_jax.numerics.loops import repeat
from qbwk_jax.numerics.randomness import derive, normal, uniform
from qbwk_jax.numerics.special import angle_of, sine
from qbwk_jax.quantum.faults import as_last_argument
from qbwk_jax.quantum.shots import Shots, echo_bit, is_echo
from qbwk_jax.quantum.thresholds import SHORTEST_TEST, Thresholds
from qbwk_jax.simulation.coherent import OpenCircuits, Oracles

ByOracle = Float[Array, " oracles"]


def pay_shots(
    oracles: Oracles,
    runs: OpenCircuits,
    arm: Int[Array, ""],
    asked: Int[Array, " oracles"],
    queries: ArrayLike,
    aim: Aim | None,
) -> tuple[OpenCircuits, Readout]:
    estimator, size = cast(Shots, oracles.circuits.reward), oracles.unit.size
    runs, (opening, ending, paid) = runs.paid(arm, asked, queries)
    ended, aims = pick(runs.ended, arm), jnp.asarray(runs.aims)
    parts = (ended[-1] % max(size - 1, 1), 1, 1) if aim is None else aim[:3]
    wanted = jnp.stack([jnp.asarray(part).astype(paid.dtype) for part in parts])
    fixed = jnp.where(jnp.stack([opening[-1], opening[0], opening[-1]]), wanted, pick(aims, arm))
    measured = jnp.stack([0 * fixed[0], 1 + fixed[0]])[: paid.size].astype(jnp.int32)
    shots = jnp.where(ending, fixed[1 : 1 + paid.size], 0)

    length = estimator.length_below(
        jnp.round(paid.astype(float) / jnp.maximum(shots, 1).astype(float))
    )
    angles = jax.vmap(pick, (None, 0))(pick(angle_of(oracles.means), arm), measured)
    if estimator.learns_noise:
        angles = jnp.where(is_echo(length), echo_bit(length) * (jnp.pi / 2) / length, angles)
    chances = materialise(estimator.chance(angles, length, *as_last_argument(oracles.faults)))
    if oracles.registers.reward is not None:
        marginals = jax.tree.map(lambda x: x[measured], oracles.of_arm(arm, 1))
        applied = jax.vmap(estimator.chance_on)(marginals, jnp.where(ending, length, 1))
        chances = jnp.where(is_echo(length), chances, applied)
    rising = sine(2 * length * angles) >= 0 if oracles.coupled else None
    if runs.thresholds is not None:
        edge = 0.0 if aim is None or aim.threshold is None else aim.threshold
        edge = jnp.where(opening[0], edge, pick(runs.thresholds, arm))
        runs = runs._replace(thresholds=overwrite(runs.thresholds, arm, edge))
        tested = one_hot(jnp.int32(0), paid.size) & ending & (edge > 0)
        test = angles[0], edge, jnp.maximum(paid[0], SHORTEST_TEST).astype(float)
        passing = lax.cond(tested[0], lambda: _passing(oracles, arm, *test), lambda: chances[0])
        chances = jnp.where(tested, passing, chances)
    ones = _ones(oracles, arm, ended, shots, chances, rising)
    if oracles.answers is not None:
        given = pick(oracles.answers, arm)[: ones.size]
        ones = jnp.where(ending & (given >= 0), given, ones)

    def spread(values: Array) -> Array:
        hit = one_hot(jnp.int32(0), size) | one_hot(measured[-1], size)
        return jnp.where(hit, by_coordinate(values[0], values[-1], size), 0)

    score = estimator.score(
        angles, length, shots.astype(float), ones, *as_last_argument(oracles.faults)
    )
    if runs.thresholds is not None and runs.score is not None:
        of_test = cast(Thresholds, estimator).score_of_test(*test, ones[0], oracles.faults)
        score = jnp.where(tested, of_test, score)
    score = spread(jnp.where(is_echo(length), 0.0, score))
    runs = runs._replace(
        ended=overwrite(runs.ended, arm, ended + ending.astype(jnp.int32)),
        score=runs.scored(arm, score),
        aims=overwrite(aims, arm, fixed),
    )
    share = ones / jnp.maximum(shots, 1).astype(float)
    return runs, Readout(spread(share), spread(jnp.where(ending, paid, 0)), spread(shots))


def _passing(oracles: Oracles, arm: Array, angle: Array, edge: Array, length: Array) -> Array:
    estimator = cast(Thresholds, oracles.circuits.reward)
    if oracles.registers.reward is None:
        return estimator.chance_of_test(angle, edge, length, oracles.faults)
    reward = jax.tree.map(lambda part: part[0], oracles.of_arm(arm, 1))
    return estimator.chance_of_test_on(reward, edge, length)


def _ones(
    oracles: Oracles,
    arm: Int[Array, ""],
    ended: Int[Array, " oracles"],
    shots: Int[Array, " oracles"],
    chances: ByOracle,
    rising: Bool[Array, " oracles"] | None,
) -> ByOracle:
    """An arm's k-th circuit has its own key. Only in blocks is it repeated for several shots.

    Coupled runs say where the chance is `rising` with the mean. A lucky draw then speaks for a
    higher mean in both, even if their shots differ in length.
    """

    def draw(oracle: Array, index: Array, count: Array, chance: Array) -> Array:
        key = derive(oracles.key, index, 2 * arm + oracle)
        if not oracles.in_blocks:
            return ((uniform(key) < chance) & (count > 0)).astype(float)
        if rising is not None:
            return binomial.quantile(normal(key), count.astype(float), chance)
        return binomial.draw(key, count.astype(float), chance)

    def draw_all(chances: ByOracle) -> ByOracle:
        def drawn(oracle: Array, ones: ByOracle) -> ByOracle:
            own = (pick(part, oracle) for part in (ended, shots, chances))
            return put(ones, oracle, draw(oracle, *own))

        if oracles.in_blocks:  # One copy of the binomial, which is long.
            return repeat(shots.size, drawn, jnp.zeros_like(chances))
        return jax.vmap(draw)(jnp.arange(shots.size, dtype=jnp.int32), ended, shots, chances)

    if rising is None:
        return draw_all(chances)
    hopeful = draw_all(jnp.where(rising, chances, 1 - chances))
    return jnp.where(rising, hopeful, shots.astype(float) - hopeful)

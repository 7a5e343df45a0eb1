"""Every pair of features runs or is refused, as the one table says."""

import itertools
import re
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler

import qbwk_jax as qb
from experiments.features import page_parts
from qbwk_jax.base import features as f

KEY, HORIZON = jax.random.key(0), 24
PAIRS = [
    pair
    for pair in (*itertools.combinations(f.FEATURES, 2), *itertools.product(f.FEATURES, f.WAYS))
    if pair not in f.MOOT
]


class Wrapping(qb.Policy):
    inner: qb.Policy

    def circuits(self, setting):
        return self.inner.circuits(setting)

    def init(self, setting):
        return self.inner.init(setting)

    def select(self, state, key):
        return self.inner.select(state, key)

    def update(self, state, action, feedback):
        return self.inner.update(state, action, feedback)

    def select_block(self, state, key, limit):
        return self.inner.select_block(state, key, limit)

    def update_block(self, state, action, totals):
        return self.inner.update_block(state, action, totals)


def built(wanted):
    options = {"budget_per_round": [0.9]}
    problem = qb.Problem.bernoulli([0.7, 0.2], [[0.5, 0.4]], **options)
    if {f.CONTEXTS, f.ABSENT_ARMS} & wanted:
        options["available"] = [[True, True], [f.ABSENT_ARMS not in wanted, True]]
        means = [[0.7, 0.2], [0.1, 0.6]]
        problem = qb.Problem.bernoulli(means, [means], context_chances=[0.5, 0.5], **options)
    elif f.POISSON in wanted:
        problem = qb.Problem.poisson([0.7, 0.2], [1, 1], [[1, 1]], [0.9])
    if f.SETS in wanted:
        problem = problem.with_sets(2)
    if {f.LIMITS, f.REFILL} & wanted:
        problem = problem.with_limits("refill" if f.REFILL in wanted else "average")
    if f.PHASES in wanted:
        problem = qb.Problem.phases([problem] * 2)
    options = {"lp": "mirror-descent"} if f.SOLVER in wanted else {}
    options |= {"memory": 8} if f.MEMORY in wanted else {}
    rules = {f.TWO_PHASE: "two-phase", f.TS_UCB: "ts-ucb", f.PRIMAL_DUAL: "primal-dual"}
    name = next((rules[rule] for rule in rules if rule in wanted), "ucb")
    if {f.STATEVECTOR, f.OVER_ROTATION} & wanted:
        backend = "statevector" if f.STATEVECTOR in wanted else "law"
        vectors = {} if f.PRIMAL_DUAL in wanted else {"vectors": "coordinatewise"}
        name, options = f"q-{name}", options | {"backend": backend} | vectors
    if f.TESTS in wanted:
        name, options = "q-threshold", {x: options[x] for x in options if x != "vectors"}
    policy = qb.policy(name, **options)
    qpu = qb.QPU(over_rotation=0.01) if f.OVER_ROTATION in wanted else None
    return problem, Wrapping(policy) if f.OWN_POLICY in wanted else policy, qpu


def played(wanted):
    """A figure that must be finite."""
    problem, policy, qpu = built(wanted)
    world_of = {"qpu": qpu, "delay": 3 * (f.DELAY in wanted)}
    if f.THEOREMS in wanted:
        return qb.theorem_bounds(problem, HORIZON).primal_dual_classical
    if f.RUN_ON in wanted:
        return qb.run_on(StatevectorSampler(), problem, policy, HORIZON, KEY).regret
    if f.GRADIENTS in wanted:
        found = qb.regret_gradient(
            problem, policy, HORIZON, KEY, 8, parts=["probabilities"], **world_of
        )
        return found.regret
    if f.ENVIRONMENT not in wanted:
        options = {"batch": 0.5 if f.BLOCKS in wanted else None, "trace": f.TRACES in wanted}
        return qb.simulate(problem, policy, HORIZON, KEY, **world_of, **options).regret
    world = qb.Environment(problem, HORIZON, policy, **world_of)
    truth = world.reset(KEY)
    context = () if truth.context is None else (truth.context,)
    policy = qb.for_contexts(policy) if context else policy
    action, _ = eqx.filter_jit(policy.select)(policy.init(world.setting), *context, KEY)
    return world.step(truth, action, KEY)[1].reward.sum()


def covering_sets():
    """Few sets of features, each with one way, among which every working pair occurs."""
    left = [set(pair) for pair in PAIRS if not f.refusal(*pair)]
    while left:
        chosen = max(left, key=lambda pair: len(pair & set(f.WAYS))).copy()
        for feature in sorted(
            f.FEATURES, key=lambda x: not any(x in p and p <= chosen | {x} for p in left)
        ):
            moot = any({(feature, other), (other, feature)} & f.MOOT for other in chosen)
            if (
                not moot
                and not f.refusal(*chosen, feature)
                and any(feature in p and p <= chosen | {feature} for p in left)
            ):
                chosen.add(feature)
        left = [pair for pair in left if not pair <= chosen]
        yield chosen


def label(wanted):
    return ", ".join(sorted(wanted))


@pytest.mark.parametrize("pair", [set(pair) for pair in PAIRS if f.refusal(*pair)], ids=label)
def test_a_pair_is_refused_with_its_reason(pair):
    with pytest.raises(qb.InputError, match=re.escape(f.refusal(*pair))):
        played(pair)


@pytest.mark.slow
@pytest.mark.parametrize("wanted", list(covering_sets()), ids=label)
def test_all_other_pairs_run(wanted):
    assert np.isfinite(played(wanted))


def test_the_manual_shows_the_table():
    page = (Path(__file__).parents[1] / "docs/features.md").read_text("utf-8")
    assert all(text in page for text in page_parts().values())

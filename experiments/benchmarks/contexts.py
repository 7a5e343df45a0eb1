"""What contexts add to the time and the memory of a run."""

import numpy as np

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, peak_gigabytes, seconds
from experiments.benchmarks.rounds import ten_arms
from experiments.report import Report

HORIZON, SEEDS = 20_000, 128


def with_contexts(count: int) -> qb.Problem:
    """In each context, the arms of the other benchmarks have their rewards shuffled."""
    plain, rng = ten_arms(), np.random.default_rng(0)
    reward = [rng.permutation(np.asarray(plain.mean_reward)) for _ in range(count)]
    cost = np.repeat(np.asarray(plain.mean_cost)[:, None], count, axis=1)
    chances = np.full(count, 1 / count)
    return qb.Problem.bernoulli(reward, cost, plain.budget_per_round, context_chances=chances)


def timed(name: str, contexts: int) -> tuple[float, float]:
    """Nanoseconds for a round, and peak memory."""
    problem, policy = with_contexts(contexts) if contexts else ten_arms(), qb.policy(name)
    rounds = float(qb.sweep(problem, policy, HORIZON, SEEDS).rounds.sum())
    taken = seconds(lambda: qb.sweep(problem, policy, HORIZON, SEEDS))
    return 1e9 * taken / rounds, peak_gigabytes()


def run(report: Report) -> None:
    rows = []
    for name in report.size(
        ("primal-dual", "q-primal-dual", "ucb", "q-ucb", "thompson", "q-shots"), ()
    ):
        (plain, _), (fifty, memory), (many, most) = (
            isolated(timed, name, contexts) for contexts in (0, 50, 500)
        )
        ratios = (f"{ratio:.1f}×" for ratio in (fifty / plain, many / fifty, most / memory))
        rows.append([f"`{name}`", f"{fifty:,.0f}", *ratios])
        print(*rows[-1], flush=True)
    header = ["ns a round, 50 contexts", "over none", "500 over 50: time", "500 over 50: memory"]
    report.table("context-rounds", ["policy", *header], rows)

"""Shared helpers. Each statistical check fails by chance once in 10,000 seeds or less."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import qbwk_jax as qb


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def standard_error(samples):
    samples = np.asarray(samples, float)
    return samples.std(axis=0, ddof=1) / len(samples) ** 0.5


def agrees(samples, expected, other_se=0.0):
    error = np.hypot(standard_error(samples), other_se)
    return np.all(
        np.abs(np.mean(np.asarray(samples, float), axis=0) - expected) <= 4 * error + 1e-9
    )


def rate_at_most(events, rate):
    return stats.binom.sf(int(np.sum(events)) - 1, np.size(events), rate) > 1e-5


def follows(counts, probabilities):
    """A chi-squared test, with rare cells pooled."""
    counts, expected = np.ravel(counts), np.ravel(probabilities) * np.sum(counts)
    rare = expected < 10
    counts = np.append(counts[~rare], counts[rare].sum())
    expected = np.append(expected[~rare], max(expected[rare].sum(), 1.0))
    return stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), len(counts) - 1) > 1e-5


def highs(reward, cost, budget):
    result = optimize.linprog(-np.asarray(reward, float), A_ub=cost, b_ub=budget, method="highs")
    assert result.status == 0
    return -result.fun


class Fixed(qb.Policy):
    arm: jax.Array = eqx.field(converter=jnp.asarray, default=0)

    def init(self, setting):
        return ()

    def select(self, state, key):
        return qb.Action(self.arm), state

    def update(self, state, action, feedback):
        return state


def messages(stderr):
    """Its lines, without those that only a slow compilation adds."""
    return [line for line in stderr.splitlines() if not line.startswith("compiling, which")]


# Each of the others is a part of one of these programs, so a compiler need not be shown it.
LARGEST_POLICIES = ("q-primal-dual", "q-two-phase", "q-ucb", "q-threshold", "q-thompson")
LARGEST_PROGRAMS = [
    *((name, None) for name in (*LARGEST_POLICIES, "kl-ucb", "ts-ucb")),
    *((name, 0.2) for name in LARGEST_POLICIES),
]

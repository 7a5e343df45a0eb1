"""The least slope in ln T of any quantum policy that is good on all problems.

It is Σ Δᵢ / Kᵢ, where Kᵢ is what one pull can tell at most against a law that would pay. The
derivation is our own and unrefereed: see docs/quantum-floor.md.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from qbwk_jax.numerics.arrays import matvec, ratio
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.floor import PerArm, Prices
from qbwk_jax.problems.listing import Listing
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.table import Mixed
from qbwk_jax.quantum.lower_bound import query_exponent


def quantum_floor(outcomes: Outcomes, prices: Prices, gaps: PerArm) -> Float[Array, ""]:
    return (gaps * _pulls(outcomes, prices, gaps)).sum()


def _pulls(outcomes: Outcomes, prices: Prices, gaps: PerArm) -> PerArm:
    """1 / K."""
    if isinstance(outcomes, Mixed):
        parts = (_pulls(part, prices, gaps) for part in (outcomes.table, outcomes.coins))
        return jnp.where(outcomes.tabulated, next(parts), next(parts))
    if isinstance(outcomes, Bernoulli):
        return _queries(outcomes.mean[0], gaps)
    # The coin is whether an outcome's profit is above the arm's mean profit.
    listing = Listing.of(outcomes)
    profit = matvec(listing.values, jnp.concatenate([jnp.ones(1), -prices[1:]]))
    excess = profit - listing.mean(profit[:, None])[0][listing.arms]
    chance, lead = listing.mean(jnp.stack([(excess > 0).astype(float), jnp.maximum(excess, 0)], 1))
    # It moves the costs too, so a pull meets it in both oracles and in the sample that is charged.
    uses = 3 if prices.size > 1 else 1
    return _queries(chance, ratio(gaps * chance * (1 - chance), lead)) / uses


def _queries(chance: PerArm, rise: PerArm) -> PerArm:
    """For each unit of ln T. A coin that cannot rise so far needs none."""
    counts = (rise > 0) & (chance + rise < 1 - 1e-6)  # A mean of 1 may be rounded down.
    exponent = query_exponent(jnp.where(counts, chance, 0.25), jnp.where(counts, rise, 0.5))
    return jnp.where(counts, 1 / exponent, 0.0)

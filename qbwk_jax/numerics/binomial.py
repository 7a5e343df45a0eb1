"""The binomial law: its probabilities, its exact confidence interval, and exact draws.

Everything is written in terms of the distance from the mean, so that nothing cancels at large
counts (Loader, 2000; DiDonato and Morris, 1992).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.lax import cumsum, erfc
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qbwk_jax._compiler import any_lane, materialise
from qbwk_jax.numerics.arrays import pick, put, ratio
from qbwk_jax.numerics.loops import counted_while, repeat
from qbwk_jax.numerics.randomness import derive, uniform

Values = Float[Array, " *shape"]
_FRACTION_TERMS = 12
_NEWTON_STEPS = 4
_SMALL_MEAN = 10.0  # Below it, rejection does not apply, and a search from 0 is short.


def _stirling_error(count: Values) -> Values:
    """ln n! less Stirling's formula, for n ≥ 1."""
    inverse = 1 / count
    square = inverse**2
    error = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    for n in (1, 2, 3, 4):
        exact = math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - math.log(2 * math.pi) / 2
        error = jnp.where(count == n, exact, error)
    return error


def _deviance(count: Values, mean: Values, excess: Values) -> Values:
    """count · ln(count / mean) - excess, where excess = count - mean."""
    lead = excess / (count + mean)
    square = lead**2
    odd = 1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9 + square / 11)))
    near = excess * lead + 2 * count * lead * square * odd
    return jnp.where(square < 0.01, near, count * jnp.log(count / mean) - excess)


def log_probability(
    heads: Values, tails: Values, chance: Values, complement: Values, dtype: Any = float
) -> Values:
    """ln P(these heads and tails), where `complement` is 1 - chance.

    Only the distance from the mean needs the inputs' precision. The rest is done in `dtype`.
    """
    excess = heads * complement - tails * chance
    heads, tails, chance, complement, excess = (
        part.astype(dtype) for part in (heads, tails, chance, complement, excess)
    )
    count, inner = heads + tails, (heads > 0) & (tails > 0)
    some_heads, some_tails = jnp.maximum(heads, 1), jnp.maximum(tails, 1)
    saddle = (
        _stirling_error(jnp.maximum(count, 1))
        - _stirling_error(some_heads)
        - _stirling_error(some_tails)
        - _deviance(some_heads, count * chance, excess)
        - _deviance(some_tails, count * complement, -excess)
        + jnp.log(count / (2 * math.pi * some_heads * some_tails)) / 2
    )
    seen, unseen = (
        jnp.where(heads > 0, chance, complement),
        jnp.where(heads > 0, complement, chance),
    )
    return jnp.where(
        inner, saddle, count * jnp.where(seen < 0.5, jnp.log(seen), jnp.log1p(-unseen))
    )


def _tail_over_last_term(
    heads: Values, tails: Values, chance: Values, complement: Values
) -> Values:
    """P(at most `heads`) / P(`heads`) for a chance above their share, by a continued fraction."""
    first, second = tails, heads + 1  # The tail is the incomplete beta function of these.
    offset = 1 + first * chance - second * complement

    def add_term(step: Array, rest: Values) -> Values:
        n = (_FRACTION_TERMS - step).astype(float)
        low, high = first + 2 * n - 1, first + 2 * n + 1
        weight = n * jnp.maximum(second - n, 0) * complement
        top = (first + n - 1) / low * (first + second + n - 1) / low * weight * complement
        bottom = n + weight / low + (first + n) / high * (offset + n * (1 + chance))
        return top / (bottom + rest)

    rest = repeat(_FRACTION_TERMS, add_term, jnp.zeros_like(offset))
    return tails * chance / (offset * first / (first + 1) + rest)


def reach_above(heads: Values, tails: Values, rate: Float[Array, ""]) -> Values:
    """How far above the share of heads the chance lies at which P(at most `heads`) is `rate`."""
    count, level, some_tails = heads + tails, -jnp.log(rate), jnp.maximum(tails, 1)
    share, rest = ratio(heads, count), ratio(some_tails, count, 1.0)

    def moved(shrinkage: Values) -> tuple[Values, Values]:
        return share - rest * jnp.expm1(-shrinkage), rest * jnp.exp(-shrinkage)

    # The unknown is -ln of the factor by which the tails' share shrinks. The tail's logarithm is
    # concave in it, so Newton's method never ends inside the exact interval.
    def newton(_: Array, shrinkage: Values) -> Values:
        chance, complement = moved(shrinkage)
        multiple = _tail_over_last_term(heads, some_tails, chance, complement)
        log_tail = log_probability(heads, some_tails, chance, complement) + jnp.log(multiple)
        return jnp.minimum(shrinkage + (log_tail + level) * multiple / some_tails, 80.0)

    start = (jnp.sqrt(2 * level * share * some_tails) + level) / some_tails
    shrinkage = repeat(_NEWTON_STEPS, newton, jnp.minimum(start, 80.0))
    return jnp.where(tails > 0, -rest * jnp.expm1(-shrinkage * (1 + 1e-4)), 0.0)


def exact_radii(heads: Values, tails: Values, failure: Float[Array, ""]) -> tuple[Values, Values]:
    """Clopper and Pearson's interval, as its reach below and above the share of heads."""
    below, above = reach_above(jnp.stack([tails, heads]), jnp.stack([heads, tails]), failure / 2)
    return below, above


class _Search(NamedTuple):
    heads: Values
    term: Values  # The probability of that many heads.
    coin: Values  # What is left of the uniform draw.


class _Attempt(NamedTuple):
    heads: Values
    rejected: Bool[Array, " *shape"]
    peak: Values  # The logarithm of the mode's probability.
    coin: Values


def draw(key: PRNGKeyArray, count: Values, chance: Values) -> Values:
    """The heads among `count` tosses. No count is approximated, so use float64 beyond 2^24."""
    flipped = chance > 0.5
    chance = jnp.where(flipped, 1 - chance, chance)
    small = count * chance < _SMALL_MEAN
    many, coin = _by_rejection(key, count, chance, ~small)
    heads = jnp.where(small, _by_inversion(coin, jnp.where(small, count, 0), chance), many)
    return jnp.where(flipped, count - heads, heads)


def shared_out(
    key: PRNGKeyArray, counts: Values, chances: Float[Array, " kinds"]
) -> Float[Array, "*shape kinds"]:
    """A multinomial draw for each count: each kind takes a binomial share of what is left."""
    hazards = jnp.minimum(chances / cumsum(chances, reverse=True), 1.0)

    def deal(kind: Array, carry: tuple[Values, Array]) -> tuple[Values, Array]:
        left, dealt = carry
        own = draw(derive(key, kind), left, jnp.full_like(left, pick(hazards, kind)))
        return left - own, put(dealt, kind, own)

    left, dealt = repeat(chances.size - 1, deal, (counts, jnp.zeros((*counts.shape, chances.size))))
    return put(dealt, jnp.int32(chances.size - 1), left)


def quantile(luck: Values, count: Values, chance: Values) -> Values:
    """The heads at a standard normal `luck`, so that nearby counts and chances give nearby heads.

    It is exact below a mean of 10. Beyond, it is Cornish and Fisher's expansion, whose distribution
    function is within 0.001 of the binomial's.
    """
    flipped = chance > 0.5
    chance, luck = jnp.where(flipped, 1 - chance, chance), jnp.where(flipped, -luck, luck)
    small, both = count * chance < _SMALL_MEAN, chance * (1 - chance)
    spread = jnp.sqrt(count * both)
    skew = (2 + 2 * chance + (1 - 2 * chance) * luck**2) / 6
    tails = ratio((14 * both - 2) * luck - (1 + 2 * both) * luck**3, 72 * spread)
    many = jnp.clip(jnp.floor(count * chance + spread * luck + skew + tails), 0, count)
    level = (erfc(luck.astype(jnp.float32) * -math.sqrt(0.5)) / 2).astype(float)
    heads = jnp.where(small, _by_inversion(level, jnp.where(small, count, 0), chance), many)
    return jnp.where(flipped, count - heads, heads)


def _by_inversion(coin: Values, count: Values, chance: Values) -> Values:
    odds = chance / (1 - chance)

    def short(search: _Search) -> Bool[Array, " *shape"]:
        return (search.coin > search.term) & (search.heads < count) & (search.term > 1e-12)

    def advance(step: Array, search: _Search) -> _Search:
        heads, going = step.astype(float), short(search)
        term = search.term * odds * (count - heads) * (1 / (heads + 1))
        return _Search(
            search.heads + going.astype(float), term, jnp.where(going, search.coin - search.term, 0)
        )

    none = jnp.exp(count * jnp.log1p(-chance))
    start = _Search(jnp.zeros_like(count), none, coin)
    return counted_while(lambda _, search: any_lane(short(search).any()), advance, start).heads


def _by_rejection(
    key: PRNGKeyArray, count: Values, chance: Values, wanted: Bool[Array, " *shape"]
) -> tuple[Values, Values]:
    """Hörmann's transformed rejection (1993), for a mean of at least 10, and a spare uniform draw.

    The first step gives that draw and the density at the mode, since a second copy of the code for
    either would take longer to compile than most sweeps take to run.
    """
    count, chance = jnp.where(wanted, count, 100.0), jnp.where(wanted, chance, 0.5)
    spread = jnp.sqrt(count * chance * (1 - chance))
    slope = 1.15 + 2.53 * spread
    bend, centre = -0.0873 + 0.0248 * slope + 0.01 * chance, count * chance + 0.5
    mode = jnp.floor((count + 1) * chance)

    height = (2.83 + 5.1 / slope) * spread

    def attempt(step: Array, last: _Attempt) -> _Attempt:
        opens = step == 0
        own = derive(key, jnp.maximum(step - 1, 0), opens.astype(jnp.int32))
        across, up = uniform(own, (2, *count.shape))
        margin = 0.5 - jnp.abs(across - 0.5)
        heads = jnp.floor((2 * bend / margin + slope) * (across - 0.5) + centre)
        inside = materialise(jnp.where(opens, mode, jnp.clip(heads, 0, count)))
        level = log_probability(inside, count - inside, chance, 1 - chance, jnp.float32)
        level = materialise(level)
        density = jnp.exp(level - last.peak).astype(float)
        accepted = (heads == inside) & (up * height <= density * (bend / margin**2 + slope))
        return _Attempt(
            jnp.where(last.rejected, heads, last.heads),
            last.rejected & (opens | ~accepted),
            jnp.where(opens, level, last.peak),
            jnp.where(opens, across, last.coin),
        )

    def going(step: Array, last: _Attempt) -> Bool[Array, ""]:
        return (step == 0) | any_lane(last.rejected.any())

    zeros = jnp.zeros_like(count)
    end = counted_while(going, attempt, _Attempt(zeros, wanted, zeros.astype(jnp.float32), zeros))
    return end.heads, end.coin

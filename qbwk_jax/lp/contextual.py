"""The LP of a problem with contexts, by the simplex method with generalised upper bounds.

Each context's rounds are shared among its arms and passing. A basis has one key choice for each
context, and one more variable for each resource. So a pivot inverts only a matrix of the resources,
however many contexts there are (Dantzig and Van Slyke, 1967).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax._compiler import materialise
from qbwk_jax.numerics.arrays import first, matvec, one_hot, pick, put, ratio, vecmat
from qbwk_jax.numerics.loops import repeat

ByChoice = Float[Array, "choices contexts"]  # The arms, and then passing.
_SLACK = -1  # In place of a context.
_LOG_PRICES = (-16.0, 4.0)  # The range in which the price of a whole budget is sought.


class Allocation(NamedTuple):
    shares: ByChoice  # Of all rounds.
    prices: Float[Array, " resources"]
    gaps: ByChoice  # Below the context's best choice, at the prices.
    context_prices: Float[Array, " contexts"]  # The profit of that choice.
    degenerate: Bool[Array, ""]
    converged: Bool[Array, ""]


class _Program(NamedTuple):
    """With every budget scaled to 1, or left at 0."""

    whole: Float[Array, "coordinates choices contexts"]
    chances: Float[Array, " contexts"]
    budget: Float[Array, " resources"]

    @property
    def reward(self) -> ByChoice:
        return self.whole[0]

    @property
    def cost(self) -> Float[Array, "resources choices contexts"]:
        return self.whole[1:]


class _Basis(NamedTuple):
    keys: Int[Array, " contexts"]
    contexts: Int[Array, " resources"]  # Of each further variable.
    choices: Int[Array, " resources"]  # Its choice or, of a slack, its resource.


class _Vertex(NamedTuple):
    inverse: Float[Array, "resources resources"]
    key_costs: Float[Array, "resources contexts"]
    levels: Float[Array, " resources"]
    key_levels: Float[Array, " contexts"]
    prices: Float[Array, " resources"]
    context_prices: Float[Array, " contexts"]
    gains: ByChoice
    noise: ByChoice  # What rounding may have put into a gain.


class _Search(NamedTuple):
    basis: _Basis
    pivots: Int[Array, ""]
    stalled: Bool[Array, ""]
    optimal: Bool[Array, ""]


def by_grouped_simplex(
    means: Float[Array, "coordinates arms contexts"],
    chances: Float[Array, " contexts"],
    budget: Float[Array, " resources"],
    hint: Float[Array, " resources"] | None = None,
) -> Allocation:
    """The optimum. Its derivatives, of every order, are those on its basis.

    A `hint` is a guess at the prices, up to a factor, which saves pivots.
    """
    means, resources = jnp.pad(means, ((0, int(not budget.size)), (0, 1), (0, 0))), budget.size
    budget = budget if resources else jnp.ones(1)
    scale = lax.stop_gradient(ratio(1.0, budget, 1.0))
    scaled = materialise(means * jnp.append(1, scale)[:, None, None])
    program = _Program(scaled, chances, budget * scale)
    fixed, contexts, rows = lax.stop_gradient(program), chances.size, budget.size
    worths = hint * budget if hint is not None and resources else jnp.ones(rows)
    start = _Basis(
        _affordable(fixed, lax.stop_gradient(ratio(worths, worths.max(), 1.0))),
        jnp.full(rows, _SLACK, jnp.int32),
        jnp.arange(rows, dtype=jnp.int32),
    )
    end = lax.while_loop(
        lambda search: ~search.optimal & (search.pivots < 100 + 50 * (contexts + rows)),
        lambda search: _pivot(fixed, search),
        _Search(start, jnp.int32(0), jnp.array(False), jnp.array(False)),
    )
    plan = _allocation(program, end)
    return plan._replace(prices=(plan.prices * scale)[:resources])


def _affordable(program: _Program, worths: Float[Array, " resources"]) -> Int[Array, " contexts"]:
    """Each context's best choice, at the lowest multiple of these prices that keeps the budgets.

    From there few pivots are left. From passing everywhere, each context would take one.
    """
    choices, contexts = program.reward.shape
    rows = jnp.arange(choices, dtype=jnp.int32)[:, None]
    bills = (jnp.maximum(worths, 1e-6)[:, None, None] * program.cost).sum(axis=0)

    def halve(_: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, keys = bracket
        middle = (low + high) / 2
        profits = program.reward - jnp.exp(middle) * bills
        best = jnp.where(profits == profits.max(axis=0)[None], rows, 0).max(axis=0)
        costs = jnp.where((rows == best[None])[None], program.cost, 0.0).sum(axis=1)
        fits = (matvec(costs, program.chances) <= program.budget).all()
        return (
            jnp.where(fits, low, middle),
            jnp.where(fits, middle, high),
            jnp.where(fits, best, keys),
        )

    passing = jnp.full(contexts, choices - 1, jnp.int32)
    ends = (jnp.full((), end, bills.dtype) for end in _LOG_PRICES)
    return repeat(6 + contexts.bit_length(), halve, (*ends, passing))[2]


def _allocation(program: _Program, end: _Search) -> Allocation:
    basis, vertex = end.basis, _vertex(program, end.basis)
    is_key, is_further = _places(program, basis)
    shares = jnp.where(is_key, vertex.key_levels[None], 0.0)
    shares += jnp.where(is_further, vertex.levels[:, None, None], 0.0).sum(axis=0)
    basic, tiny = is_key | is_further.any(axis=0), 4 * _rounding(shares)
    slack = _slack_rows(basis)
    value = (shares * program.reward).sum()
    degenerate = (
        jnp.where(
            basic, shares <= tiny * program.chances[None], vertex.gains >= -vertex.noise
        ).any()
        | ((basis.contexts == _SLACK) & (vertex.levels <= tiny)).any()
        | (~slack & (vertex.prices <= tiny * value)).any()
    )
    return Allocation(
        shares=jnp.maximum(shares, 0.0),
        prices=jnp.where(slack, 0.0, jnp.maximum(vertex.prices, 0.0)),
        gaps=jnp.where(basic | (vertex.gains >= -vertex.noise), 0.0, -vertex.gains),
        context_prices=vertex.context_prices,
        degenerate=degenerate,
        converged=end.optimal,
    )


def _rounding(array: Array) -> float:
    return 8 * float(jnp.finfo(array.dtype).eps)


def _slack_rows(basis: _Basis) -> Bool[Array, " resources"]:
    rows = jnp.arange(basis.choices.size, dtype=jnp.int32)
    return ((basis.contexts == _SLACK)[None] & (basis.choices[None] == rows[:, None])).any(axis=1)


def _places(program: _Program, basis: _Basis) -> tuple[Array, Array]:
    """Masks over the choices and contexts: of the keys, and of each further variable."""
    choices, contexts = (jnp.arange(size, dtype=jnp.int32) for size in program.reward.shape)
    further = (basis.choices[:, None] == choices[None])[:, :, None]
    further &= (basis.contexts[:, None] == contexts[None])[:, None]
    return choices[:, None] == basis.keys[None], further


def _vertex(program: _Program, basis: _Basis) -> _Vertex:
    (whole, chances, budget), reward, cost = program, program.reward, program.cost
    is_key = _places(program, basis)[0]
    of_keys = jnp.where(is_key[None], whole, 0.0).sum(axis=1)

    def column(context: Array, choice: Array) -> Float[Array, " coordinates"]:
        own = pick(pick(whole, context), choice) - pick(of_keys, context)
        return jnp.where(context == _SLACK, one_hot(choice + 1, len(whole)).astype(float), own)

    columns = jax.vmap(column, out_axes=1)(basis.contexts, basis.choices)
    inverse = inverted(columns[1:])
    levels = matvec(inverse, budget - matvec(of_keys[1:], chances))
    prices = jnp.where(_slack_rows(basis), 0.0, vecmat(columns[0], inverse))
    bills = (prices[:, None, None] * cost).sum(axis=0)
    key_bills = vecmat(prices, of_keys[1:])
    context_prices = of_keys[0] - key_bills
    sizes = jnp.abs(reward) + jnp.abs(bills) + (jnp.abs(of_keys[0]) + jnp.abs(key_bills))[None]
    return _Vertex(
        inverse,
        of_keys[1:],
        levels,
        chances - _by_context(basis, levels),
        prices,
        context_prices,
        reward - bills - context_prices[None],
        _rounding(reward) * sizes,
    )


def _by_context(basis: _Basis, values: Float[Array, " resources"]) -> Float[Array, " contexts"]:
    contexts = jnp.arange(basis.keys.size, dtype=jnp.int32)
    return jnp.where(basis.contexts[:, None] == contexts[None], values[:, None], 0.0).sum(axis=0)


def inverted(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """By Gauss and Jordan's method with row pivoting, which vectorises across seeds."""
    size = len(matrix)

    def eliminate(step: Array, both: Array) -> Array:
        column, rows = pick(both, step), jnp.arange(size, dtype=jnp.int32)
        merit = jnp.where(rows >= step, jnp.abs(column), -1.0)
        best = first(merit == merit.max())
        row = pick(both.T, best) / pick(column, best)
        both = put(both.T, best, pick(both.T, step)).T
        return put((both - pick(both, step)[:, None] * row[None]).T, step, row).T

    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    if size > 4:
        return lax.fori_loop(0, size, lambda i, x: eliminate(jnp.int32(i), x), start)[:, size:]
    for step in range(size):
        start = eliminate(jnp.int32(step), start)
    return start[:, size:]


def _pivot(program: _Program, search: _Search) -> _Search:
    """It takes the largest gain, and Bland's rule after a pivot that gained nothing."""
    basis, vertex = search.basis, _vertex(program, search.basis)
    (choices, contexts), rows = program.reward.shape, program.budget.size
    is_key, is_further = _places(program, basis)
    open_ = (vertex.gains > vertex.noise) & ~is_key & ~is_further.any(axis=0)
    gains = materialise(jnp.where(open_, vertex.gains * program.chances[None], 0.0))
    negative = vertex.prices < -_rounding(gains) * jnp.abs(vertex.prices).max()
    freed = jnp.where(negative, -vertex.prices, 0.0)
    best = jnp.maximum(gains.max(axis=0).max(), freed.max())

    def least_label(gains: Array, labels: Array) -> Array:
        enters = jnp.where(search.stalled, gains > 0, gains == best)
        return jnp.where(enters, labels, choices * contexts + rows - 1).min(axis=0).min()

    pairs = jnp.arange(choices * contexts, dtype=jnp.int32).reshape(choices, contexts)
    slacks = choices * contexts + jnp.arange(rows, dtype=jnp.int32)
    label = jnp.minimum(least_label(gains, pairs), least_label(freed, slacks))
    is_slack = label >= choices * contexts
    context = jnp.where(is_slack, _SLACK, label % contexts)
    choice = jnp.where(is_slack, label - choices * contexts, label // contexts)

    own = pick(pick(program.cost, context), choice) - pick(vertex.key_costs, context)
    column = jnp.where(is_slack, one_hot(choice, rows).astype(float), own)
    falls = matvec(vertex.inverse, column)
    sizes = matvec(jnp.abs(vertex.inverse), jnp.abs(column))
    entered = one_hot(context, contexts).astype(float)
    falls = materialise(jnp.concatenate([falls, entered - _by_context(basis, falls)]))
    sizes = jnp.concatenate([sizes, entered + _by_context(basis, sizes)])
    levels = jnp.maximum(jnp.concatenate([vertex.levels, vertex.key_levels]), 0.0)
    blocking = jnp.where(falls > 16 * _rounding(falls) * sizes, falls, 0.0)
    steps = materialise(ratio(levels, blocking, jnp.inf))
    further = jnp.where(
        basis.contexts == _SLACK,
        choices * contexts + basis.choices,
        basis.choices * contexts + basis.contexts,
    )
    labels = jnp.concatenate(
        [further, basis.keys * contexts + jnp.arange(contexts, dtype=jnp.int32)]
    )
    merit = jnp.where(
        steps == steps.min(), jnp.where(search.stalled, -labels.astype(float), falls), -jnp.inf
    )
    moved = _exchanged(basis, first(merit == merit.max()), context, choice)
    optimal = best <= 0
    basis = _Basis._make(
        jnp.where(optimal, old, new) for old, new in zip(basis, moved, strict=True)
    )
    return _Search(basis, search.pivots + 1, steps.min() <= 0, optimal)


def _exchanged(basis: _Basis, leaving: Array, context: Array, choice: Array) -> _Basis:
    """`leaving` counts the further variables, and then the keys."""
    rows = basis.contexts.size
    vacated = leaving - rows  # The context whose key leaves, if any does.
    heir = first(basis.contexts == vacated)
    key = jnp.where(vacated == context, choice, pick(basis.choices, heir))
    place = jnp.where(vacated < 0, leaving, jnp.where(vacated == context, -1, heir))
    return _Basis(
        put(basis.keys, vacated, key),
        put(basis.contexts, place, context),
        put(basis.choices, place, choice),
    )

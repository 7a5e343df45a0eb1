import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import qbwk_jax as qb
from qbwk_jax.lp import Game, Inexact, MirrorDescent, Simplex, Status, zero_sum
from qbwk_jax.lp.game import game_matrix
from qbwk_jax.lp.solution import Program
from qbwk_jax.quantum import ClassicalGibbs, HintedGibbs, UniformGibbs
from tests.lp.exact import exact_optimum, wide_programs
from tests.support import highs, keys

KINDS = (
    "random",
    "degenerate",
    "duplicated arms",
    "zero rows",
    "zero budgets",
    "zero rewards",
    "badly scaled",
)


def generated(kind, count=256):
    generator = np.random.default_rng(KINDS.index(kind))
    reward, cost, budget = (
        generator.random((count, 10)),
        generator.random((count, 4, 10)),
        generator.uniform(0.2, 0.8, (count, 4)),
    )
    if kind == "degenerate":
        reward, cost, budget = np.ceil(reward * 3), np.floor(cost * 3), np.ceil(budget * 2)
        cost[:, 0] = 1
    elif kind == "duplicated arms":
        reward[:, 5:], cost[:, :, 5:], cost[:, 3], budget[:, 3] = (
            reward[:, :5],
            cost[:, :, :5],
            cost[:, 2],
            budget[:, 2],
        )
    elif kind == "zero rows":
        cost[:, 1], budget[::2, 1] = 0, 0
    elif kind == "zero budgets":
        cost[:, 1] *= generator.random((count, 10)) < 0.6
        budget[:, 1] = 0
    elif kind == "zero rewards":
        reward *= generator.random((count, 10)) < 0.2
    elif kind == "badly scaled":
        rows, columns = (
            10 ** generator.uniform(-3, 3, (count, 4)),
            10 ** generator.uniform(-2, 2, (count, 10)),
        )
        reward, cost, budget = (
            reward * columns,
            cost * rows[:, :, None] * columns[:, None],
            budget * rows,
        )
    return reward, cost, budget


@jax.jit
def solve_all(solver, *programs):
    return jax.vmap(solver.solve)(*programs)


def assert_certified(solution, programs, optima):
    reward, cost, budget = programs
    assert (solution.lower <= optima).all()
    assert (optima <= solution.upper).all()
    assert (solution.x >= 0).all()
    assert (np.einsum("nji,ni->nj", cost, solution.x) <= budget * (1 + 1e-6)).all()
    np.testing.assert_allclose((reward * solution.x).sum(axis=1), solution.value, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_generated_problems_against_highs(kind):
    programs = generated(kind)
    optima = np.array([highs(*program) for program in zip(*programs, strict=True)])
    exact, approximate = solve_all(Simplex(), *programs), solve_all(MirrorDescent(1e-4), *programs)
    assert exact.converged.all()
    np.testing.assert_allclose(exact.value, optima, rtol=5e-6)
    np.testing.assert_allclose(exact.upper, optima, rtol=5e-5)
    np.testing.assert_allclose((exact.prices * programs[2]).sum(axis=1), optima, rtol=2e-5)
    assert_certified(exact, programs, optima)
    assert_certified(approximate, programs, optima)
    reached = approximate.upper - approximate.lower <= 1e-4 * np.maximum(programs[0].max(axis=1), 1)
    assert reached.mean() >= 0.99
    assert reached[approximate.converged].all()


@pytest.mark.parametrize("name", ["game", "quantum-game", "quantum-game-multi"])
@pytest.mark.slow
def test_game_solvers_against_highs(name):
    programs = [
        np.concatenate(parts)
        for parts in zip(*(generated(kind, 3) for kind in KINDS[:6]), strict=True)
    ]
    solution = solve_all(qb.lp.solver(name, 0.2), *programs)
    assert solution.converged.all()
    assert (solution.upper - solution.lower <= 0.2 * np.maximum(programs[0].max(axis=1), 1)).all()
    assert_certified(
        solution, programs, np.array([highs(*program) for program in zip(*programs, strict=True)])
    )
    assert (solution.qram_writes.sum() > 0) == (name != "game")
    assert solution.certificate_queries.sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "prefix"), [("mknapcb1.txt", "5.100"), ("mknapcb4.txt", "10.100")]
)
def test_or_library(data, file, prefix):
    numbers = iter(map(float, (data / "or-library" / file).read_text().split()))
    programs = []
    for _ in range(int(next(numbers))):
        columns, rows, _ = (int(next(numbers)) for _ in range(3))
        reward, cost, budget = (
            np.fromiter(numbers, float, n) for n in (columns, rows * columns, rows)
        )
        programs.append(
            (
                reward,
                np.vstack([cost.reshape(rows, columns), np.eye(columns)]),
                np.append(budget, np.ones(columns)),
            )
        )
    text = (data / "or-library" / "mkcbres.txt").read_text().split("LP optimal")[-1]
    published = np.array(re.findall(rf"(?<![\d.]){re.escape(prefix)}-\d\d\s+(\S+)", text), float)
    assert len(published) == len(programs) == 30
    programs = [np.stack(parts) for parts in zip(*programs, strict=True)]
    exact = solve_all(Simplex(), *programs)
    assert exact.converged.all()
    np.testing.assert_allclose(exact.value, published, rtol=2e-6)
    assert_certified(exact, programs, published)
    rough = solve_all(MirrorDescent(1e-2, max_iterations=1000), *programs)
    assert_certified(rough, programs, published)
    assert (rough.upper < 1.1 * rough.lower).all()


def test_beales_example_does_not_cycle():
    reward, cost, budget = (
        [0.75, -20, 0.5, -6],
        [[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]],
        [0, 0, 1],
    )
    solution = Simplex().solve(reward, cost, budget)
    assert solution.converged
    assert solution.value == pytest.approx(1.25)
    # Unscaled, the largest-gain rule alone cycles here.
    program = Program(*(jnp.array(part, float) for part in (reward, cost, budget)))
    assert Simplex().search(program, None, None)[1].status == Status.OPTIMAL


@pytest.mark.parametrize("solver", [Simplex(), MirrorDescent()])
@pytest.mark.slow
def test_failures_are_reported(solver):
    unbounded = solver.solve([1.0, 2.0], np.zeros((0, 2)), [])
    assert (unbounded.status, unbounded.upper) == (Status.UNBOUNDED, np.inf)
    assert "unbounded" in unbounded.message
    assert np.isfinite(unbounded.x).all()
    assert solver.solve([0.0, 0.0], [], []).value == 0
    traced = solve_all(
        solver,
        *(
            np.where(np.arange(256).reshape(-1, *[1] * (p.ndim - 1)) == 0, np.nan, p)
            for p in generated("random")
        ),
    )
    assert traced.status[0] == Status.INVALID
    assert traced.converged[1]
    with pytest.raises(qb.InputError, match="budget"):
        solver.solve([1.0], [[1.0]], [-1.0])
    with pytest.raises(qb.InputError, match="shapes"):
        solver.solve([1.0, 2.0], [[1.0]], [1.0])


@pytest.mark.parametrize("solver", [Simplex(max_iterations=1), Game(1e-4, max_iterations=8)])
def test_a_solver_that_is_cut_short_says_so_and_keeps_its_bounds(solver):
    solution = solver.solve([0.9, 0.8], [[0.9, 0.2], [0.2, 0.9]], [0.5, 0.5])
    assert not solution.converged
    assert solution.lower <= 0.85 / 1.1 <= solution.upper


def test_warm_starts_save_work():
    reward, cost, budget = generated("random")
    solver = MirrorDescent(1e-4)
    cold = solve_all(solver, reward, cost, budget)
    warm = jax.jit(jax.vmap(lambda r, c, b, start: solver.solve(r, c, b, start=start)))(
        reward, cost, budget * 1.0001, cold
    )
    assert warm.iterations.mean() < 0.25 * cold.iterations.mean()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Simplex(), MirrorDescent(1e-11)])
def test_derivatives(float64, solver):
    solver = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), solver)
    program = (
        jnp.array([0.9, 0.8, 0.3]),
        jnp.array([[1.0, 1, 1], [0.9, 0.2, 0.7], [0.2, 0.9, 0.7]]),
        jnp.array([1.0, 0.5, 0.45]),
    )

    @jax.jit
    def optimum(*program):
        solution = solver.solve(*program)
        return solution.value, solution.x, solution.prices

    check_grads(optimum, program, order=1, eps=1e-4)
    np.testing.assert_allclose(
        jax.grad(lambda b: optimum(*program[:2], b)[0])(program[2]), optimum(*program)[2], atol=1e-9
    )

    tied = jnp.array([0.5, 0.5, 0.1]), jnp.ones((3, 3)), jnp.ones(3)
    assert solver.solve(*tied).degenerate
    assert not solver.solve(*program).degenerate
    assert all(
        np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.jacrev(optimum, (0, 1, 2))(*tied))
    )
    assert jax.grad(lambda b: optimum(*tied[:2], b)[0])(tied[2]).sum() == pytest.approx(0.5)


def game_value(matrix):
    return (
        1 / highs(np.ones(matrix.shape[1]), np.asarray(matrix, float) + 2, np.ones(len(matrix))) - 2
    )


@pytest.mark.parametrize(("guess", "value"), [(0.1, 0.0), (0.25, 0.0), (0.3, 0.01235)])
def test_the_corrected_game_matrix(guess, value):
    program = Program(
        jnp.array([0.9, 0.5]), jnp.array([[0.25, 0.25], [0.9, 0.6]]), jnp.full(2, 0.25)
    )
    assert game_value(game_matrix(program, jnp.float32(guess))) == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("sampler", [ClassicalGibbs(), UniformGibbs(), HintedGibbs()])
@pytest.mark.slow
def test_sampled_weights_reach_the_promised_accuracy(sampler):
    matrix, accuracy = jax.random.uniform(keys(1)[0], (6, 9), minval=-1), jnp.float32(0.2)
    rounds = int(zero_sum.steps_needed(matrix.shape, accuracy) * accuracy / 4) + 1
    match = jax.lax.fori_loop(
        0,
        rounds,
        lambda i, m: zero_sum.advance(m, matrix, accuracy, sampler, jax.random.key(i)),
        zero_sum.begin(matrix.shape, sampler),
    )
    rows, columns = (player.history / player.history.sum() for player in match[:2])
    assert (
        (matrix @ columns).max() - accuracy
        <= game_value(matrix)
        <= (rows @ matrix).min() + accuracy
    )


@pytest.mark.parametrize("kind", ["dense", "sparse", "bandit", "signed"])
@pytest.mark.slow
def test_twelve_decades_against_exact_arithmetic(kind):
    programs = wide_programs(kind, 256)
    optima = np.array([float(exact_optimum(*program)) for program in zip(*programs, strict=True)])
    exact = solve_all(Simplex(), *programs)
    assert exact.converged.mean() >= (0.95 if kind == "signed" else 0.99)
    assert ((exact.lower <= optima) & (optima <= exact.upper)).all()
    np.testing.assert_allclose(exact.value[exact.converged], optima[exact.converged], rtol=2e-5)
    for solver in [] if kind == "signed" else [MirrorDescent(1e-3), Inexact(1e-3)]:
        rough = solve_all(solver, *programs)
        assert_certified(rough, programs, optima)
        tolerance = 1e-3 * np.maximum(np.minimum(programs[0].max(axis=1), optima), 1)
        assert (rough.upper - rough.lower <= 1.001 * tolerance)[rough.converged].all()


def test_a_tiny_entry_still_limits_its_variable():
    solution = Simplex().solve([1, 1, 0.5], [[1, 1, 1], [3e5, 1, 0]], [1, 0.5])
    assert solution.converged
    assert (solution.value, solution.upper) == pytest.approx((0.75, 0.75), rel=1e-5)


@pytest.mark.parametrize("solver", [Simplex(), MirrorDescent(1e-4)])
def test_a_budget_may_be_infinite(solver):
    solution = solver.solve([1, 2], [[1, 1], [1, 3]], [1, np.inf])
    assert solution.converged
    assert solution.value == pytest.approx(2, abs=1e-3)
    assert solution.prices[1] == 0
    assert solver.solve([1, 2], [[1, 1], [1, 3]], [np.inf, np.inf]).status == Status.UNBOUNDED


def test_an_accuracy_below_rounding_is_not_claimed():
    solution = MirrorDescent(1e-9).solve([1, 2], [[1, 1], [1, 3]], [1, 2])
    assert not solution.converged
    assert solution.lower <= 1.5 <= solution.upper


def test_the_inexact_solver_errs_by_its_whole_tolerance():
    programs = generated("random")
    exact, rough = solve_all(Simplex(), *programs), solve_all(Inexact(0.03), *programs)
    assert rough.converged.all()
    np.testing.assert_allclose(exact.value - rough.value, 0.03, rtol=2e-3)
    assert ((rough.x > 0) & (exact.x == 0)).any(axis=1).mean() > 0.5

import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import qbwk_jax as qb
from qbwk_jax.files.grids import read_grid
from qbwk_jax.files.problem_text import problem_text

PROBLEM = """[budget_per_round]
stock = 0.25

[[arms]]
name = "billig é"
reward = 0.9
cost = { stock = 0.8 }

[[arms]]
name = 39.90
outcomes = [
  { probability = 0.3, reward = 39.9, cost = { stock = 1 } },
  { probability = 0.7, reward = 0 },
]
"""
GRID = 'instances = ["pricing"]\npolicies = ["ucb"]\nhorizons = [100]\nseeds = 4\n'


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="input.toml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return to_file


@pytest.mark.parametrize(
    "content",
    [
        PROBLEM,
        PROBLEM.replace("\n", "\r\n").encode("utf-8-sig"),
        PROBLEM.replace("\n", "\r"),
        PROBLEM.encode("utf-16"),
        *(
            f"horizon = {typed}\n"
            + PROBLEM.replace("_per_round]\nstock = 0.25", "]\nstock = 250_000")
            for typed in ("1e6", "1_000_000", "1,000,000", '"1,000,000"')
        ),
    ],
)
def test_a_problem_however_it_was_saved(write, content):
    problem = qb.load(write(content))
    assert (problem.arms, problem.resources) == (("billig é", "39.90"), ("stock",))
    np.testing.assert_allclose(problem.outcomes.means(), [[0.9, 11.97], [0.8, 0.3]], rtol=1e-6)
    assert problem.budget_per_round == 0.25


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("reward = 0.9", "rewrd = 0.9", "unknown key 'rewrd'. Did you mean 'reward'"),
        ("{ stock = 0.8", "{ stok = 0.8", "unknown resource 'stok'. Did you mean 'stock'"),
        ("0.8", "-0.8", "arm 'billig é': the cost in 'stock' must be at least 0"),
        ("0.9", "nan", "reward must be"),
        ("0.9", "9.5", "list the outcomes"),
        ("0.9", '"0.9"', "without quotes"),
        ("0.9", "0,9", "line 6.*form 0.25"),
        ("0.7", "0.6", "sum to 0.9"),
        ("reward = 0.9\n", "", "'reward' is missing"),
        ("_per_round", "", "horizon"),
        ("0.25", "0", "above 0"),
        ('"billig é"', "\u201cx\u201d", "straight quotes"),
        ('"billig é"', '"39.90"', "used 2 times"),
    ],
)
def test_a_faulty_problem(write, old, new, message):
    with pytest.raises(qb.InputError, match=message):
        qb.load(write(PROBLEM.replace(old, new, 1)))


@settings(
    max_examples=200,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.booleans(),
    st.integers(0, 100),
    st.sampled_from(
        [
            "",
            "-1",
            "inf",
            "nan",
            "[]",
            "{}",
            "[1]",
            "[[]]",
            "true",
            '"x"',
            "1979-05-27",
            "1e999",
            "[{}]",
        ]
    )
    | st.text(max_size=3),
)
def test_a_damaged_file_gives_a_valid_result_or_a_clear_error(write, is_grid, place, word):
    words = (GRID if is_grid else PROBLEM).replace("\n", " \n ").split(" ")
    words[place % len(words)] = word
    path = write(" ".join(words).encode(errors="replace"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qb.InputWarning)
        try:
            problem = next(iter(read_grid(path).instances.values())) if is_grid else qb.load(path)
        except qb.InputError as error:
            assert str(error)
        else:
            assert np.isfinite(problem.outcomes.means()).all()


@pytest.mark.parametrize("name", ["pricing", "complementary"])
def test_a_written_problem_reads_back(write, name):
    problem = qb.load(name)
    again = qb.load(write(problem_text(problem)))
    assert again.arms == problem.arms
    np.testing.assert_allclose(again.outcomes.means(), problem.outcomes.means(), rtol=1e-6)


def test_a_grid_expands(write):
    write(PROBLEM, "mine.toml")
    write("a,r\n" + "x,1\n" * 10, "log.csv")
    content = """
        instances = [
            "mine.toml",
            { log = "log.csv", arm = "a", reward = "r" },
            { random = { arms = 3, resources = 1, count = 2 } },
        ]
        policies = ["thompson", { name = "q-ucb", width = [0.5, 1], estimator = "canonical" }]
        horizons = [100,200, 1e3, "20,000", 1,000,000]
        budget_scales = [1, 2]
        seeds = 1,000
    """
    grid = read_grid(write(content.replace("\n", "\r\n").encode("utf-8-sig")))
    assert (grid.horizons, grid.seeds, len(grid.instances)) == (
        [100, 200, 1000, 20_000, 10**6],
        1000,
        8,
    )
    assert grid.instances["mine.toml(budget_scale=2)"].budget_per_round == 0.5
    assert [entry.label for entry in grid.policies][1] == "q-ucb(width=0.5, estimator=canonical)"
    assert grid.policies[1].policy.width == 0.5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizons", "horizon", "Did you mean 'horizons'"),
        ('"ucb"', '"ubc"', "Did you mean 'ucb'"),
        ('"pricing"', '"prizing"', "Did you mean 'pricing'"),
        ("100", "100, 100", "listed 2 times"),
        ('"ucb"', '{ name = "ucb", widh = 1 }', "Did you mean 'width'"),
        ('"ucb"', '{ name = "ucb", lp_eps = "x" }', "lp_eps"),
        ('"pricing"', '{ log = "a.csv", arm = 1, reward = "r" }', "arm must be"),
    ],
)
def test_a_faulty_grid(write, old, new, message):
    with pytest.raises(qb.InputError, match=message):
        read_grid(write(GRID.replace(old, new)))

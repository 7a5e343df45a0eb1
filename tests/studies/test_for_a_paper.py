"""Paired differences, LaTeX and heat maps."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import qbwk_jax as qb
from qbwk_jax.policies.names import POLICIES
from qbwk_jax.reports.drawing import styles
from qbwk_jax.studies.latex import escaped
from tests.cli.test_commands import qbwk
from tests.support import Fixed

NAMES = ("[50%] R&D_1 $x^2$", r"*\input{a}--~#")


def test_paired_differences_have_students_interval_in_text_and_in_latex():
    policies = dict(zip(NAMES, ("primal-dual", "ucb"), strict=True))
    comparison = qb.compare(qb.load("three-arms"), policies, 300, 16, curves=False)
    (pair,) = comparison.differences()
    regrets = (np.asarray(run.regret, float) for run in comparison.runs.values())
    interval = stats.ttest_rel(*regrets).confidence_interval()
    assert (pair["lower"], pair["upper"]) == pytest.approx(tuple(interval))
    assert comparison.differences(NAMES[0])[0]["difference"] == pytest.approx(-pair["difference"])
    last = comparison.to_latex().splitlines()[-3]
    assert last.startswith(" & ".join(map(escaped, NAMES)))
    for text, pattern in ((last, r"\$(\S+)\$, \$(\S+)\$"), (repr(comparison), r"(\S+) to (\S+)")):
        ends = [float(end) for end in re.findall(pattern, text)[-1]]
        assert ends == pytest.approx(tuple(interval), abs=pair["difference_se"] / 10)


def test_names_stay_text_in_latex():
    assert escaped(NAMES[0]) == r"{[}50\%] R\&D\_1 \$x\textasciicircum{}2\$"
    assert escaped(NAMES[1]) == r"{*}\textbackslash{}input\{a\}-{}-\textasciitilde{}\#"
    assert escaped("a\n\nb") == "a  b"


def shown(figure):
    axes = figure.axes[0]
    return axes.get_ylabel(), axes.get_xlabel(), np.asarray(axes.images[0].get_array())


def test_a_sweep_over_two_parameters_is_a_heat_map_with_named_axes():
    def coins(best, other):
        return qb.Problem.bernoulli([0.0, best, other], arms=["none", "$a", "b"])

    best, other = jnp.array([0.5, 0.7]), jnp.array([0.1, 0.6, 0.9])
    problems = jax.vmap(jax.vmap(coins, (None, 0)), (0, None))(best, other)
    runs = qb.sweep(problems, Fixed(0), 10, 2)
    *names, values = shown(qb.plot(runs, over={"best": best, "other": other}))
    assert names == ["best", "other"]
    np.testing.assert_allclose(values, 10 * np.maximum(best[:, None], other[None]), rtol=1e-5)
    assert shown(qb.plot(runs, problem=problems))[:2] == (r"mean reward of \$a", "mean reward of b")
    assert shown(qb.plot(runs.to_xarray()["regret"]))[2] == pytest.approx(values)
    for over, words in ((None, "name its axes"), ({"a": other, "b": best}, "shape")):
        with pytest.raises(qb.InputError, match=words):
            qb.plot(runs, over=over)


def test_a_store_gives_latex_and_a_heat_map(tmp_path):
    grid = {"instances": ["three-arms"], "horizons": [100], "seeds": 16}
    grid |= {"policies": [{"name": "primal-dual", "width": [0.5, 1.0]}], "budget_scales": [0.5, 1]}
    results = qb.sweep_grid(grid, tmp_path / "out")
    *names, values = shown(qb.plot(results, over=("budget_scale", "width")))
    assert names == ["budget_scale", "width"]
    assert values == pytest.approx(results["regret"].mean("seed").values[..., 0])
    with pytest.raises(qb.InputError, match="Did you mean 'width'"):
        qb.plot(results, over=("horizon", "widht"))
    flags = "--latex", tmp_path / "t.tex", "--plot", tmp_path / "map.png"
    said = qbwk("report", tmp_path / "out", *flags, "--over", "width", "--over", "horizon")
    assert "95% interval" in said.stdout and (tmp_path / "map.png").stat().st_size
    assert (tmp_path / "t.tex").read_text().count(r"three-arms(budget\_scale=0.5)") == 3


def test_a_heat_map_refuses_a_name_with_two_meanings():
    labels = {"instance": ["a on QPU(noise=0.1)"], "policy": ["p(noise=learn)"], "horizon": [9]}
    results = xr.Dataset({"regret": ((*labels, "seed"), np.ones((1, 1, 1, 2)))}, labels)
    with pytest.raises(qb.InputError, match="Both an instance and a policy"):
        qb.plot(results, over=("noise", "horizon"))


def test_every_built_in_policy_has_a_look_of_its_own():
    assert len({str(look) for look in styles(list(POLICIES)).values()}) == len(POLICIES)

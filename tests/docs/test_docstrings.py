"""Every public name is on the API page, explains its arguments, and has examples that run."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import pytest

import qbwk_jax as qb

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (qb.quantum, qb.lp, qb.learners, qb)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
OBJECTS = {value: name for name, value in PUBLIC.items()}


def test_the_api_page_has_every_public_object():
    page = (Path(__file__).parents[2] / "docs/api.md").read_text("utf-8")
    assert sorted(re.findall(r"^::: (\S+)", page, re.MULTILINE)) == sorted(OBJECTS.values())
    for public, name in OBJECTS.items():
        summary = " ".join(inspect.getdoc(public).split("\n\n")[0].split())
        assert f"- `{name.removeprefix('qbwk_jax.')}`: {summary}\n" in page


@pytest.mark.parametrize("public", OBJECTS, ids=OBJECTS.get)
def test_arguments_and_results_are_explained(public):
    assert public.__doc__
    if inspect.isclass(public) and issubclass(public, Exception | int):
        return
    signature = inspect.signature(public)
    missing = [
        name for name in signature.parameters if not re.search(rf"\b{name}:", public.__doc__)
    ]
    assert missing == [] or public is qb.Problem  # It is built by its static methods.
    if inspect.isfunction(public) and signature.return_annotation is not None:
        assert "Returns:" in public.__doc__


@pytest.mark.slow
def test_examples():
    runner = doctest.DocTestRunner()
    for public, name in OBJECTS.items():
        for example in doctest.DocTestFinder().find(public, name, globs={"qb": qb, "jax": jax}):
            runner.run(example)
    assert runner.tries > 20
    assert runner.failures == 0

"""What the first release offered is still there: names, arguments in their order, attributes."""

import inspect
import json
from pathlib import Path

import pytest

import qbwk_jax as qb

# Written by `surface()` under commit 51526b9. Never regenerate it.
RELEASED = Path(__file__).with_name("released_names.json")


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind >= p.KEYWORD_ONLY, p.default is p.empty and p.kind is not p.VAR_KEYWORD]
        for p in parameters
    ]


def surface():
    found = {}
    for module in (qb, qb.lp, qb.quantum):
        for name in set(module.__all__) - {"learners", "lp", "quantum"}:
            public, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(public)
            if inspect.isclass(public) and not issubclass(public, Exception | int):
                for member in {*dir(public), *getattr(public, "__dataclass_fields__", ())}:
                    if not member.startswith("_"):
                        found[f"{path}.{member}"] = arguments(getattr(public, member, None))
    return found


@pytest.fixture(scope="module")
def released():
    return json.loads(RELEASED.read_text("utf-8"))


def test_no_name_is_gone(released):
    assert sorted(set(released) - set(surface())) == []


def test_every_call_still_binds(released):
    today = surface()
    assert qb.lp.Status(0) is qb.lp.Status.OPTIMAL
    for path, old in released.items():
        if path == "qbwk_jax.lp.Status":  # An enum's signature is Python's, and changed in 3.12.
            continue
        new = today[path]
        positional = [name for name, keyword_only, _ in old if not keyword_only]
        assert [name for name, _, _ in new[: len(positional)]] == positional, path
        assert {name for name, _, _ in old} <= {name for name, _, _ in new}, path
        required = {name for name, _, needed in new if needed}
        assert required <= {name for name, _, needed in old if needed}, path

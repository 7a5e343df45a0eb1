"""Saved states of format 1, in the layout that the built-in policies and the world have today."""

import re
from collections.abc import Mapping

import numpy as np

Arrays = Mapping[str, np.ndarray]
_HELD_BY = r"\1.planner", r"\1.pricing", r"\1"
# Today's name, and those that its array may have had. The first group is the policy's place.
_MOVED = {
    r"(.*)\.accounts\.circuits(.*)": [r"\1.accounts.runs\2"],
    r"(.*)\.allocator(.*)": [rf"{holder}\2" for holder in _HELD_BY],
    r"(.*)\.budget\.rounds_left": [f"{holder}.rounds_left" for holder in _HELD_BY],
    r"(.*)\.budget\.left": [f"{holder}.budget_left" for holder in _HELD_BY],
    r"(.*)\.setting(.*)": [r"\1.beliefs.setting\2"],
    r"(.*)\.belief(\W.*|)": [r"\1.beliefs.stacked\2"],
}
# What a run never changes, or a rule without a use for it did not keep.
_ADDED = re.compile(
    r".*\.(setting\.|budget\.|awaited|belief\.(horizon|budget_per|support|break_even)).*"
)
_DROPPED = re.compile(
    r".*\.(least_budget|break_even|pricing\.(chances|horizon|budget|speed|resting)"
    r"|setting\.(context_chances|supports\..*))"
)


def migrated(old: Arrays, like: Arrays) -> Arrays:
    """`old` under the names of `like` or, if it is another policy's state, as it is."""
    new, used = {}, set()
    for name, example in like.items():
        matches = ((re.fullmatch(pattern, name), forms) for pattern, forms in _MOVED.items())
        names = [name, *(match.expand(form) for match, forms in matches if match for form in forms)]
        if (shared := _shared(old, name)) is not None:
            new[name] = shared.astype(example.dtype)
            used.update(names)
        elif (source := next((own for own in names if own in old), None)) is not None:
            new[name] = old[source]
            used.add(source)
        elif _ADDED.fullmatch(name):
            new[name] = example
        else:
            return old
    return new if all(name in used or _DROPPED.fullmatch(name) for name in old) else old


def _shared(old: Arrays, name: str) -> np.ndarray | None:
    """What contexts now have in common: all their samples, and the best-known faults."""
    stacked = re.sub(r"\.belief\b", ".beliefs.stacked", name)
    if stacked == name:
        return None
    if ".pool." in name and (own := stacked.replace(".pool.", ".posterior.")) in old:
        return old[own].sum(axis=-1)
    place, is_of_faults, _ = stacked.partition(".faults")
    if not is_of_faults or f"{place}.faults.root" not in old:
        return None
    if name.endswith("_then"):
        return old[f"{place}.faults.mean"]
    return old[stacked][..., np.square(old[f"{place}.faults.root"][0]).sum(axis=0).argmin()]

"""A problem as the TOML that `read_problem` takes."""

import itertools
import json

import numpy as np

from qbwk_jax.problems.problem import Problem, offered_pairs
from qbwk_jax.problems.table import Table


def problem_text(problem: Problem) -> str:
    """One of coins or of tables."""

    def quoted(name: str) -> str:
        return json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")

    def fields(vector: np.ndarray) -> tuple[str, str]:
        costs = ", ".join(
            f"{quoted(name)} = {value:.7g}"
            for name, value in zip(problem.resources, vector[1:], strict=True)
        )
        return f"reward = {vector[0]:.7g}", f"cost = {{ {costs} }}"

    rates = zip(problem.resources, np.asarray(problem.budget_per_round), strict=True)
    lines, outcomes = (
        ["[budget_per_round]", *(f"{quoted(name)} = {rate:.7g}" for name, rate in rates)],
        problem.outcomes,
    )
    if (sets := problem.sets) is not None:
        lines = [f"slots = {sets.slots}", f"combine = {quoted(sets.combine)}", "", *lines]
    if problem._kinds:
        kinds = zip(problem.resources, problem.limits, strict=True)
        lines += ["", "[limits]", *(f"{quoted(name)} = {quoted(kind)}" for name, kind in kinds)]
    is_offered = offered_pairs(problem)
    part, weight = ("phases", "share") if problem.phased else ("contexts", "chance")
    for arm, (context, name) in enumerate(
        itertools.product(range(len(problem.contexts) or 1), problem.arms)
    ):
        if problem.context_chances is not None and name == problem.arms[0]:
            lines += ["", f"[[{part}]]", f"name = {quoted(problem.contexts[context])}"]
            lines += [f"{weight} = {float(problem.context_chances[context]):.7g}"]
        lines += ["", f"[[{f'{part}.' * bool(problem.contexts)}arms]]", f"name = {quoted(name)}"]
        if sets is not None and sets.has_groups:
            lines += [f"group = {sets.groups[arm]}"]
        if not is_offered[arm]:
            lines += ["available = false"]
            continue
        if not isinstance(outcomes, Table):
            lines += fields(np.asarray(outcomes.means())[:, arm])
            continue
        chances, values = (
            np.asarray(outcomes.chances())[:, arm],
            np.asarray(outcomes.values)[:, :, arm],
        )
        listed = (
            f"  {{ probability = {chances[k]:.7g}, {', '.join(fields(values[:, k]))} }},"
            for k in range(int(outcomes.counts[arm]))
        )
        lines += ["outcomes = [", *listed, "]"]
    return "\n".join(lines) + "\n"

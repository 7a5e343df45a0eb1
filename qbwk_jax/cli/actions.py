"""What each command does, given its parameters by name."""

import functools
import operator
from pathlib import Path
from typing import Any

from qbwk_jax.base import features, limits
from qbwk_jax.base.errors import InputError
from qbwk_jax.cli.inputs import (
    Given,
    advise_on_pace,
    count_of,
    horizon_of,
    noise_of,
    policies_of,
    problem_of,
    qpu_of,
    require_writable,
)
from qbwk_jax.cli.output import show
from qbwk_jax.files.numbers import read_count
from qbwk_jax.files.problem_text import problem_text
from qbwk_jax.policies.allocator import DEFAULT_BATCH
from qbwk_jax.policies.names import playable
from qbwk_jax.quantum.estimator import LEARN
from qbwk_jax.reports import crossings, problems, runs
from qbwk_jax.studies import crossover as crossover_study
from qbwk_jax.studies.comparison import compare
from qbwk_jax.sweeps.in_memory import root_key
from qbwk_jax.sweeps.progress import progress, say
from qbwk_jax.sweeps.threads import threaded

DEFAULT_POLICIES = (
    "q-primal-dual",
    "primal-dual",
    "q-two-phase",
    "two-phase",
    "q-thompson",
    "thompson",
)
_NOISE_LADDER = (1e-5, 1e-4, 1e-3, 1e-2)
_CAP_LADDER = (10_000, 1000, 100)


def _save_plot(result: Any, path: Path | None, unit: str = "reward", **options: Any) -> None:
    if path is not None:
        from qbwk_jax.reports.drawing import save
        from qbwk_jax.reports.plots import plot

        save(plot(result, unit, **options), path)
        say(f"Saved {path}.")


def list_names(given: Given) -> None:
    show({}, problems.listing(), as_json=False)


def analyze(given: Given) -> None:
    problem = problem_of(given)
    record = problems.analysis_record(problem, horizon_of(given, problem))
    show(record, problems.analysis_tables(problem, record), given["json"])


def run(given: Given) -> None:
    require_writable(given["plot"], figure=True)
    doubts = given["bias"] or (given["noise"] or "").lower() == LEARN
    order = list(given["policy"] or (("q-shots", "thompson") if doubts else DEFAULT_POLICIES))
    problem, delay = problem_of(given), read_count("--delay", given["delay"] or 0, 0, limits.DELAY)
    if not given["policy"]:
        changing = [features.DELAY] * (delay > 0) + [features.MEMORY] * bool(given["memory"])
        order = playable(order, problem, *changing)
    policies = policies_of({**given, "batch": None}, order)
    costly = given["backend"] == "statevector" or "game" in given["lp"]
    horizon = horizon_of(given, problem, 1000 if costly else 10_000)
    # Primal-dual takes about √T / ρ blocks, where the others take ln T / ρ.
    slow = horizon > limits.ROUNDS and any(name.endswith("primal-dual") for name in order)
    seeds = count_of(given, "seeds", 16 if costly else 32 if slow else 1024)
    advise_on_pace(given, horizon, seeds * len(policies))
    with progress() as report:
        result = compare(
            problem,
            policies,
            horizon,
            seeds,
            seed=given["seed"],
            charge=given["charge"],
            curves=given["plot"] is not None,
            progress=report,
            batch=given["batch"],
            qpu=qpu_of(given),
            delay=delay,
        )
    record = runs.run_record(result, order)
    show(record, runs.run_tables(record, problem.labels.reward, given["ledger"]), given["json"])
    _save_plot(result, given["plot"])


def crossover(given: Given) -> None:
    require_writable(given["plot"], figure=True)
    problem, scan = problem_of(given), given["hardware"]
    caps = [read_count("--max-run", cap, 1, limits.ROUNDS) for cap in given["max_run"] or ()]
    horizon, seeds = horizon_of(given, problem, 100_000), count_of(given, "seeds", 128, least=2)
    chosen = given["policy"] or playable(crossover_study.QUANTUM, problem)
    advise_on_pace(given, horizon, 2 * seeds * len(chosen))
    with progress() as report:
        result = crossover_study.crossover(
            problem,
            horizon,
            seeds,
            policies=chosen,
            qpu=qpu_of(given),
            noise=[*map(noise_of, given["noise"] or ())] or (_NOISE_LADDER if scan else ()),
            max_run=caps or (_CAP_LADDER if scan else ()),
            progress=report,
            **{
                name: given[name]
                for name in ("seed", "charge", "estimator", "lp", "lp_eps", "batch", "bias")
            },
        )
    show(
        crossings.crossover_record(result),
        crossings.crossover_tables(result, problem.labels.reward),
        given["json"],
    )
    _save_plot(result, given["plot"], problem.labels.reward)


def sensitivity(given: Given) -> None:
    from qbwk_jax.reports import gradients
    from qbwk_jax.studies.influence import rank_parameters

    require_writable(given["plot"], figure=True)
    name, problem = given["policy"], problem_of(given)
    policy, unit = policies_of(given, [name])[name], problem.labels.reward
    horizon, seeds = horizon_of(given, problem), count_of(given, "seeds", 8192, least=2)
    advise_on_pace(given, horizon, seeds)
    with progress() as report:
        ranking = rank_parameters(
            problem,
            policy,
            horizon,
            seeds,
            qpu=qpu_of(given),
            progress=functools.partial(report, "gradient"),
            **{key: given[key] for key in ("seed", "method", "step", "charge")},
        )
    show(
        gradients.ranking_record(ranking, name),
        gradients.ranking_tables(ranking, name, unit),
        given["json"],
    )
    _save_plot(ranking, given["plot"], unit)


def tune(given: Given) -> None:
    import equinox

    from qbwk_jax.policies.door import reports_log_probability
    from qbwk_jax.reports import gradients
    from qbwk_jax.sensitivity import tuning

    name, rival, over = given["policy"], given["against"], given["over"]
    require_writable(given["save"])
    policies = policies_of(given, [name, *([rival] if rival else [])])
    learnt = reports_log_probability(policies[name])
    if given["save"] is not None and over != "problem" and not learnt:
        raise InputError(
            "--save writes a problem, so it needs --over problem, or else a policy that has a "
            "log_probability. Use tuned settings with --set NAME=VALUE."
        )
    # Logs that name their own arms are a family here, and not one problem.
    files_are_arms = given["reward"] and given["arm"] is None and "{arm}" not in given["reward"]
    groups = [given["instances"]] if files_are_arms else given["instances"]
    family = [problem_of(given, group) for group in groups]
    horizon = horizon_of(given, family[0])
    advise_on_pace(given, horizon, 10_000 * len(family))
    with progress() as report:
        work = functools.partial(
            tuning.tune,
            family,
            policies[name],
            horizon,
            root_key(given["seed"]),
            over=over,
            settings=given["only"] or None,
            against=policies.get(rival),
            steps=None if given["steps"] is None else count_of(given, "steps", 1),
            method=given["method"],
            qpu=qpu_of(given),
            seeds=count_of(given, "seeds", 128, least=2),
            progress=functools.partial(report, "tuning"),
        )
        (result,) = threaded(operator.call, [work])  # This thread stays free to answer Ctrl-C.
    record = {"policy": name, "horizon": horizon} | gradients.tuning_record(
        result, over == "problem"
    )
    show(
        record,
        gradients.tuning_tables(
            record, family[0], f"Regret saved on {rival}" if rival else "Regret"
        ),
        given["json"],
    )
    if given["save"] is not None and over == "problem":
        given["save"].write_text(problem_text(result.problem), encoding="utf-8")
    elif given["save"] is not None:
        with given["save"].open("wb") as file:
            equinox.tree_serialise_leaves(file, result.policy)


def circuit(given: Given) -> None:
    from qbwk_jax.circuits import export
    from qbwk_jax.reports.circuits import circuit_record, circuit_tables

    require_writable(given["out"])
    queries, problem = (
        read_count("--queries", given["queries"], 1, limits.ROUNDS),
        problem_of(given),
    )
    options = {name: given[name] for name in ("of", "seed", "lowered", "threshold")}
    made = export.circuit(problem, given["estimator"], queries, **options)
    given["out"].write_text(made.qasm, encoding="utf-8")
    record = circuit_record(made, given["of"])
    show(record, circuit_tables(record), given["json"])
    say(f"Saved {given['out']}.")


def hardware(given: Given) -> None:
    from qbwk_jax.circuits.hardware import hardware as estimated
    from qbwk_jax.reports.hardware import hardware_record, hardware_tables

    name, problem = given["policy"], problem_of(given)
    options = {key: given[key] for key in ("error_rate", "cycle", "oracle", "failure", "seed")}
    for key, least in (("oracle_qubits", 1), ("oracle_t_gates", 0)):
        if given[key] is not None:
            options[key] = read_count(f"--{key.replace('_', '-')}", given[key], least, 10**18)
    horizon, seeds = horizon_of(given, problem), count_of(given, "seeds", 64)
    advise_on_pace(given, horizon, seeds)
    policy = policies_of(given, [name])[name]
    machine = estimated(
        problem, policy, horizon, seeds, charge=given["charge"], progress=True, **options
    )
    show(record := hardware_record(machine), hardware_tables(record), given["json"])


def calibrate(given: Given) -> None:
    from qbwk_jax.reports.calibration import calibration_record, calibration_tables
    from qbwk_jax.studies import calibration

    require_writable(given["plot"], figure=True)
    names = ("decimal", "encoding", "sheet", "queries", "iterates", "shots", "ones")
    options = {name: given[name] for name in names}
    fit = calibration.calibrate(given["counts"], run=given["run"] or (), **options)
    show(calibration_record(fit), calibration_tables(fit), given["json"])
    _save_plot(fit, given["plot"])


def sweep(given: Given) -> None:
    from qbwk_jax.reports import stores
    from qbwk_jax.studies.grid import sweep_grid

    with progress() as report:
        results = sweep_grid(
            given["grid"],
            given["out"],
            progress=functools.partial(report, "sweep"),
            **{name: given[name] for name in ("workers", "scheduler", "chunk_size", "recompute")},
        )
    record = stores.store_record(results)
    show(record, stores.store_tables(record, with_differences=False), given["json"])
    if results["horizon"].max() > limits.ROUNDS:
        say(f"Beyond T = 1e9, policies ran in blocks: by default, batch = {DEFAULT_BATCH}.")
    say(f"The results are in {given['out']}. For more: qbwk report {given['out']}")


def report(given: Given) -> None:
    from qbwk_jax.reports import stores
    from qbwk_jax.store.results import open_results, warn_about_tails
    from qbwk_jax.studies import latex

    require_writable(given["plot"], figure=True)
    exports = {
        name: given[name]
        for name in ("csv", "differences_csv", "seeds_csv")
        if given[name] is not None
    }
    if given["over"] and given["plot"] is None:
        raise InputError("--over names the axes of a heat map, so it needs --plot FILE.")
    for path in (*exports.values(), given["latex"]):
        require_writable(path)
    results = open_results(given["folder"])
    warn_about_tails(results)
    record = stores.store_record(results, given["baseline"])
    show(record, stores.store_tables(record), given["json"])
    rows = {
        "csv": stores.cell_rows(record["cells"]),
        "differences_csv": record["differences"],
        "seeds_csv": stores.seed_rows(results),
    }
    for name, path in exports.items():
        stores.write_csv(rows[name], path)
    if given["latex"] is not None:
        text = latex.tables(record["cells"], record["differences"], ("instance", "horizon"))
        given["latex"].write_text(text, "utf-8")
    _save_plot(results, given["plot"], over=given["over"] or None)


def verify(given: Given) -> None:
    from qbwk_jax.reports.stores import verdict_lines
    from qbwk_jax.store import results

    verdict = results.verify(given["folder"])
    show(verdict._asdict(), verdict_lines(verdict, given["folder"]), given["json"])
    if verdict.damage:
        raise SystemExit(1)


def selftest(given: Given) -> None:
    from qbwk_jax.reports.selftest import selftest_record, selftest_tables
    from qbwk_jax.studies import selftest as study

    with progress() as advance:
        result = study.selftest(lambda stage: functools.partial(advance, stage))
    show(selftest_record(result), selftest_tables(result), given["json"])
    if not result.passed:
        raise SystemExit(1)

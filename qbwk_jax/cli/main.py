"""The commands and their options, and how a command ends."""

import atexit
import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from qbwk_jax import __version__
from qbwk_jax.cli import options as o
from qbwk_jax.cli.repeats import Command
from qbwk_jax.sweeps.progress import say

app = typer.Typer(
    help="Bandits with knapsacks, classical and quantum. The quantum parts are simulated.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
command = app.command(cls=Command)
_RESUME = "Finished chunks are saved. Run the same command again to go on."


def _perform(action: str, given: dict[str, Any]) -> None:
    from qbwk_jax.base.errors import InputError, InputWarning

    advice = f" {_RESUME}" if action == "sweep" else ""
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            from qbwk_jax.cli import actions
            from qbwk_jax.sweeps.cache import enable_cache

            enable_cache()
            getattr(actions, action)(given)
        except InputError as error:
            say(f"Error: {error}")
            raise typer.Exit(2) from None
        except BrokenPipeError:
            raise
        except (OSError, MemoryError, RuntimeError) as error:
            from qbwk_jax.sweeps.machine import explained

            if (cause := explained(error)) is None and isinstance(error, RuntimeError):
                raise
            say(f"Error: {cause or error}.{advice}")
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            say(f"Interrupted.{advice}")
            sys.stdout.flush()
            # A running XLA computation cannot be cancelled, and an ordinary exit waits for it.
            os._exit(130)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


@app.command("list")
def list_names() -> None:
    """Name the catalog's problems, the policies, the estimators and the LP solvers."""
    _perform("list_names", {})


# fmt: off
@command
def analyze(
    instance: o.Instance,
    horizon: o.Horizon = None,
    json: o.Json = False,
    arm: o.Arm = None, reward: o.Reward = None, budget: o.Budget = None, trials: o.Trials = None,
    skip_bad_rows: o.SkipBadRows = False, decimal: o.Decimal = None,
    encoding: o.Encoding = None, sheet: o.Sheet = None,
    blank: o.Blank = None, means: o.Means = None, totals: o.Totals = None,
    context: o.Context = None, propensity: o.Propensity = None,
    phase: o.Phase = None, limit: o.Limit = None,
    slots: o.Slots = None, combine: o.Combine = None, group: o.Group = None,
    shared_rows: o.SharedRows = None,
) -> None:
    """Solve a problem's LP: OPT, shares, prices, hardness, and the theorems' bounds."""
    _perform("analyze", locals())


@command
def run(
    instance: o.Instance,
    policy: Annotated[list[str] | None, o.text(
        "A name from `qbwk list`, or your own as FILE.py:NAME or MODULE:NAME. Repeatable. "
        "Default: the paper's algorithms, their twins and both Thompsons.", "NAME",
    )] = None,
    horizon: o.Horizon = None,
    seeds: Annotated[str | None, o.text(
        "Default: 1,024; 32 for primal-dual beyond T = 1e9; 16, at T = 1,000, with the "
        "statevector or a game solver.", "N",
    )] = None,
    seed: o.Seed = 0, plot: o.Plot = None, json: o.Json = False,
    ledger: Annotated[bool, o.flag("Show the counted queries and LP solves.", "--ledger")] = False,
    estimator: o.Estimator = None, backend: o.Backend = "law", lp: o.Lp = "simplex",
    lp_eps: o.LpEps = None, noise: o.Noise = None, max_run: o.MaxRun = None,
    bias: o.Bias = None, qpu: o.Qpu = None,
    charge: o.Charge = "sample", batch: o.Batch = None, settings: o.Settings = None,
    memory: o.Memory = None, delay: o.Delay = None,
    arm: o.Arm = None, reward: o.Reward = None, budget: o.Budget = None, trials: o.Trials = None,
    skip_bad_rows: o.SkipBadRows = False, decimal: o.Decimal = None,
    encoding: o.Encoding = None, sheet: o.Sheet = None,
    blank: o.Blank = None, means: o.Means = None, totals: o.Totals = None,
    context: o.Context = None, propensity: o.Propensity = None,
    phase: o.Phase = None, limit: o.Limit = None,
    slots: o.Slots = None, combine: o.Combine = None, group: o.Group = None,
    shared_rows: o.SharedRows = None,
) -> None:
    """Compare policies on a problem, over many seeds."""
    _perform("run", locals())


@command
def crossover(
    instance: o.Instance,
    policy: Annotated[list[str] | None, o.text(
        "A quantum policy, or yours as FILE.py:NAME. Repeatable. Default: all five.", "NAME",
    )] = None,
    horizon: Annotated[str | None, o.text(
        "The longest horizon. Default: the file's, or 100,000.", "T",
    )] = None,
    seeds: Annotated[str | None, o.text("Default: 128.", "N")] = None,
    hardware: Annotated[bool, o.flag("Also try a range of noise and caps.", "--hardware")] = False,
    noise: Annotated[list[str] | None, o.text(
        "A noise rate to try, or learn. Repeatable.", "RATE",
    )] = None,
    bias: o.Bias = None, qpu: o.Qpu = None,
    max_run: Annotated[list[str] | None, o.text("A circuit's cap to try. Repeatable.", "N")] = None,
    seed: o.Seed = 0, plot: o.Plot = None, json: o.Json = False,
    estimator: o.Estimator = None, lp: o.Lp = "simplex", lp_eps: o.LpEps = None,
    charge: o.Charge = "sample", batch: o.Batch = None,
    arm: o.Arm = None, reward: o.Reward = None, budget: o.Budget = None, trials: o.Trials = None,
    skip_bad_rows: o.SkipBadRows = False, decimal: o.Decimal = None,
    encoding: o.Encoding = None, sheet: o.Sheet = None,
    blank: o.Blank = None, means: o.Means = None, totals: o.Totals = None,
    context: o.Context = None, propensity: o.Propensity = None,
    phase: o.Phase = None, limit: o.Limit = None,
    slots: o.Slots = None, combine: o.Combine = None, group: o.Group = None,
    shared_rows: o.SharedRows = None,
) -> None:
    """Find the horizon from which quantum policies win, and the hardware that they need."""
    _perform("crossover", locals())


@command
def sensitivity(
    instance: o.Instance,
    policy: Annotated[str, o.text(
        "A name, or FILE.py:NAME. Default: q-primal-dual.", "NAME",
    )] = "q-primal-dual",
    horizon: o.Horizon = None,
    seeds: Annotated[str | None, o.text("Default: 8,192.", "N")] = None,
    method: Annotated[str | None, o.text(
        "score, smoothing or blend. Default: score up to T = 1,000, then blend.", "NAME",
    )] = None,
    step: Annotated[float | None, o.text("The smoothing step. Default: by the gaps.", "H")] = None,
    seed: o.Seed = 0, plot: o.Plot = None, json: o.Json = False,
    estimator: o.Estimator = None, lp: o.Lp = "simplex", lp_eps: o.LpEps = None,
    noise: o.Noise = None, max_run: o.MaxRun = None, charge: o.Charge = "sample",
    bias: o.Bias = None, qpu: o.Qpu = None, batch: o.Batch = None, settings: o.Settings = None,
    arm: o.Arm = None, reward: o.Reward = None, budget: o.Budget = None, trials: o.Trials = None,
    skip_bad_rows: o.SkipBadRows = False, decimal: o.Decimal = None,
    encoding: o.Encoding = None, sheet: o.Sheet = None,
    blank: o.Blank = None, means: o.Means = None, totals: o.Totals = None,
    context: o.Context = None, propensity: o.Propensity = None,
    phase: o.Phase = None, limit: o.Limit = None,
) -> None:
    """Rank the means, budgets and settings by how much they move regret and reward."""
    _perform("sensitivity", locals())


@command
def tune(
    instances: Annotated[list[str], typer.Argument(help="One problem, or a family of them.")],
    policy: Annotated[str, o.text("The policy to tune: a name, or FILE.py:NAME.", "NAME")],
    horizon: o.Horizon = None,
    over: Annotated[str, o.text(
        "settings (default) lowers the regret; problem moves the arms to raise it.", "WHAT",
    )] = "settings",
    against: Annotated[str | None, o.text(
        "With --over problem: raise the regret saved on this policy instead.", "NAME",
    )] = None,
    only: Annotated[list[str] | None, o.text("Tune only this setting. Repeatable.", "NAME")] = None,
    save: Annotated[Path | None, o.text(
        "Save the moved problem as TOML, or a learnt policy's arrays for Equinox.", "FILE",
    )] = None,
    steps: Annotated[str | None, o.text(
        "Of the optimiser. Default: 40, or 400 with the policy gradient.", "N",
    )] = None,
    seeds: Annotated[str | None, o.text("Pairs of runs for each step. Default: 128.", "N")] = None,
    method: Annotated[str | None, o.text(
        "smoothing or policy-gradient. Default: the second, where the policy has one.", "NAME",
    )] = None,
    seed: o.Seed = 0, json: o.Json = False,
    estimator: o.Estimator = None, lp: o.Lp = "simplex", lp_eps: o.LpEps = None,
    noise: o.Noise = None, max_run: o.MaxRun = None, batch: o.Batch = None,
    bias: o.Bias = None, qpu: o.Qpu = None, settings: o.Settings = None,
    arm: o.Arm = None, reward: o.Reward = None, budget: o.Budget = None, trials: o.Trials = None,
    skip_bad_rows: o.SkipBadRows = False, decimal: o.Decimal = None,
    encoding: o.Encoding = None, sheet: o.Sheet = None,
    blank: o.Blank = None, means: o.Means = None, totals: o.Totals = None,
    context: o.Context = None, propensity: o.Propensity = None,
    phase: o.Phase = None, limit: o.Limit = None,
) -> None:
    """Tune a policy's settings, or find where it is weakest or gains most."""
    _perform("tune", locals())


@command
def circuit(
    instance: o.Instance,
    of: Annotated[str, o.text("The arm whose reward is estimated.", "ARM")],
    queries: Annotated[str, o.text("The most oracle calls, inverses included.", "N")],
    out: Annotated[Path, o.text("The OpenQASM 3 file to write.", "FILE.qasm")],
    estimator: Annotated[str, o.text(
        "shots (default), thresholds, canonical or tapered.", "NAME",
    )] = "shots",
    threshold: Annotated[float | None, o.text("Of a threshold test.", "MEAN")] = None,
    lowered: Annotated[bool, o.flag("Use only the gates u and cx.", "--lowered")] = False,
    seed: o.Seed = 0, json: o.Json = False,
    arm: o.Arm = None, reward: o.Reward = None, budget: o.Budget = None, trials: o.Trials = None,
    skip_bad_rows: o.SkipBadRows = False, decimal: o.Decimal = None,
    encoding: o.Encoding = None, sheet: o.Sheet = None,
    blank: o.Blank = None, means: o.Means = None, totals: o.Totals = None,
    context: o.Context = None, propensity: o.Propensity = None,
    phase: o.Phase = None, limit: o.Limit = None,
) -> None:
    """Export one circuit of amplitude estimation on an arm's reward. Needs Qiskit."""
    _perform("circuit", locals())


@command
def hardware(
    instance: o.Instance,
    policy: Annotated[str, o.text(
        "A quantum policy, or FILE.py:NAME. Default: q-shots.", "NAME",
    )] = "q-shots",
    horizon: o.Horizon = None,
    seeds: Annotated[str | None, o.text("Default: 64.", "N")] = None,
    error_rate: Annotated[float, o.text("Of a physical gate. Default: 0.001.", "RATE")] = 1e-3,
    cycle: Annotated[float, o.text("Of error correction. Default: 1e-6.", "SECONDS")] = 1e-6,
    oracle: Annotated[Path | None, o.text(
        "Give every oracle the cost of this one. Needs Qiskit.", "FILE.qasm",
    )] = None,
    oracle_qubits: Annotated[str | None, o.text("Or state an oracle's qubits.", "N")] = None,
    oracle_t_gates: Annotated[str | None, o.text("And the T gates of one call.", "N")] = None,
    failure: Annotated[float, o.text(
        "How often the longest circuit may go wrong. Default: 0.01.", "CHANCE",
    )] = 0.01,
    seed: o.Seed = 0, json: o.Json = False,
    estimator: o.Estimator = None, noise: o.Noise = None, max_run: o.MaxRun = None,
    bias: o.Bias = None, charge: o.Charge = "sample", batch: o.Batch = None,
    settings: o.Settings = None,
    arm: o.Arm = None, reward: o.Reward = None, budget: o.Budget = None, trials: o.Trials = None,
    skip_bad_rows: o.SkipBadRows = False, decimal: o.Decimal = None,
    encoding: o.Encoding = None, sheet: o.Sheet = None,
    blank: o.Blank = None, means: o.Means = None, totals: o.Totals = None,
    context: o.Context = None, propensity: o.Propensity = None,
    phase: o.Phase = None, limit: o.Limit = None,
    slots: o.Slots = None, combine: o.Combine = None, group: o.Group = None,
    shared_rows: o.SharedRows = None,
) -> None:
    """Estimate the error-corrected machine that a policy's circuits would need."""
    _perform("hardware", locals())


@command
def calibrate(
    counts: Annotated[str, typer.Argument(help="A table with the columns queries, shots, ones.")],
    run: Annotated[list[str] | None, o.text(
        "Fit only the rows with this name in the column run. Repeatable.", "NAME",
    )] = None,
    queries: Annotated[str | None, o.text(
        "Each shot's queries. Default: queries.", "COLUMN",
    )] = None,
    iterates: Annotated[str | None, o.text(
        "In place of --queries: each shot's Grover iterates.", "COLUMN",
    )] = None,
    shots: Annotated[str, o.text("How many shots. Default: shots.", "COLUMN")] = "shots",
    ones: Annotated[str, o.text("How many of them read 1. Default: ones.", "COLUMN")] = "ones",
    plot: o.Plot = None, json: o.Json = False,
    decimal: o.Decimal = None, encoding: o.Encoding = None, sheet: o.Sheet = None,
) -> None:
    """Fit a mean and a processor's faults to counts from shots, and test the model."""
    _perform("calibrate", locals())


@command
def sweep(
    grid: Annotated[Path, typer.Argument(help="A TOML grid.")],
    out: Annotated[Path, o.text("The folder for the results.", "DIR")],
    workers: Annotated[int | None, o.text("Start this many local Dask workers.", "N")] = None,
    scheduler: Annotated[str | None, o.text("Use this Dask scheduler.", "ADDRESS")] = None,
    chunk_size: Annotated[int | None, o.text("Seeds to run and save together.", "N")] = None,
    recompute: Annotated[bool, o.flag(
        "Replace the stored cells that a later release has corrected.", "--recompute",
    )] = False,
    json: o.Json = False,
) -> None:
    """Run a grid of problems, policies and horizons into a store. Run it again to resume."""
    _perform("sweep", locals())


@command
def report(
    folder: Annotated[Path, typer.Argument(help="The --out of a sweep.")],
    baseline: Annotated[str | None, o.text("Pair every policy with this one only.", "NAME")] = None,
    csv: Annotated[Path | None, o.text("Export each cell's means.", "FILE")] = None,
    differences_csv: Annotated[Path | None, o.text("Export the differences.", "FILE")] = None,
    seeds_csv: Annotated[Path | None, o.text("Export one row for each run.", "FILE")] = None,
    latex: Annotated[Path | None, o.text("Export both tables as LaTeX.", "FILE")] = None,
    over: Annotated[list[str] | None, o.text(
        "Give it twice, and --plot draws a heat map over these two parameters.", "NAME",
    )] = None,
    plot: o.Plot = None, json: o.Json = False,
) -> None:
    """Show a sweep's results, with paired differences between policies."""
    _perform("report", locals())


@command
def verify(
    folder: Annotated[Path, typer.Argument(help="The --out of a sweep.")],
    json: o.Json = False,
) -> None:
    """Check every file of a sweep's results. Exits with 1 if any is damaged."""
    _perform("verify", locals())


@command
def selftest(json: o.Json = False) -> None:
    """Check this machine's back end against known answers. Exits with 1 if any is wrong."""
    _perform("selftest", locals())
# fmt: on


def main() -> None:
    # Imports and traces make millions of lasting objects, which each collection would walk.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A legacy console cannot show every name.
            stream.reconfigure(errors="backslashreplace")
    app()


if __name__ == "__main__":
    main()

"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(panel: str | None, text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False
    )


Instance = Annotated[
    list[str],
    typer.Argument(
        help="A name from `qbwk list`, a TOML problem, or one or more logs.", show_default=False
    ),
]

_SETS = "Sets of arms"
_LOG = "Reading a log"
Arm = Annotated[
    str | None,
    _option(_LOG, "The column of arm names. Without it, each file or sheet is an arm.", "COLUMN"),
]
Reward = Annotated[
    str | None,
    _option(_LOG, "The column of rewards, or several, as in ok_{arm} or ok_{context}.", "COLUMN"),
]
Context = Annotated[
    list[str] | None,
    _option(_LOG, "What is known of a round before its arm is chosen. Repeatable.", "COLUMN"),
]
Propensity = Annotated[
    str | None, _option(_LOG, "The chance with which each row's arm was chosen.", "COLUMN")
]
Slots = Annotated[int | None, _option(_SETS, "The most arms that a round plays.", "K")]
Combine = Annotated[
    str | None,
    _option(_SETS, "A round earns the sum (default) or the max of their rewards.", "HOW"),
]
Group = Annotated[
    list[str] | None,
    _option(_SETS, "A round plays at most one arm of a group. Repeatable.", "ARM=GROUP"),
]
SharedRows = Annotated[
    bool | None,
    typer.Option(help="A log's k-th rows of all arms happened together.", rich_help_panel=_SETS),
]
Phase = Annotated[
    str | None, _option(_LOG, "Its values are phases, which follow one another unseen.", "COLUMN")
]
Limit = Annotated[
    list[str] | None,
    _option(None, "stop (default), sell-out, refill, average or floor. Repeatable.", "NAME=KIND"),
]
Delay = Annotated[str | None, _option(None, "Feedback comes so many rounds late.", "ROUNDS")]
Trials = Annotated[
    str | None, _option(_LOG, "Each row holds the totals of this many pulls.", "COLUMN")
]
Budget = Annotated[
    list[str] | None,
    _option(_LOG, "A cost column and its budget for one round. Repeatable.", "COLUMN=AMOUNT"),
]
SkipBadRows = Annotated[
    bool,
    _option(
        _LOG, "Skip and count rows with a missing or unreadable value.", None, "--skip-bad-rows"
    ),
]
Decimal = Annotated[
    str | None, _option(_LOG, "The decimal mark, where the file leaves it open.", ".|,")
]
Encoding = Annotated[str | None, _option(_LOG, "The code page, such as cp1252.", "NAME")]
Sheet = Annotated[str | None, _option(_LOG, "The sheet of a workbook.", "NAME")]
Blank = Annotated[
    str | None, _option(_LOG, "An empty cell of a reward or a cost counts as this.", "NUMBER")
]
Means = Annotated[
    list[str] | None,
    _option(_LOG, "With --trials: it holds a row's mean, not its total. Repeatable.", "COLUMN"),
]
Totals = Annotated[
    list[str] | None,
    _option(_LOG, "With --trials: it holds totals, whatever its name. Repeatable.", "COLUMN"),
]

_POLICY = "Policy options"
Estimator = Annotated[
    str | None,
    _option(
        _POLICY,
        "tapered (default), canonical or shots for coherent queries; bernstein (default), "
        "clopper-pearson or hoeffding for samples; or yours, as FILE.py:NAME.",
        "NAME",
    ),
]
Backend = Annotated[str, _option(_POLICY, "law (default) or statevector.", "NAME")]
Lp = Annotated[
    str,
    _option(
        _POLICY,
        "simplex (default), mirror-descent, game, quantum-game, another from `qbwk list`, or "
        "yours, as FILE.py:NAME.",
        "NAME",
    ),
]
LpEps = Annotated[float | None, _option(_POLICY, "The accuracy of an approximate LP solver.", "E")]
Noise = Annotated[
    str | None,
    _option(
        _POLICY,
        "The depolarising rate of a coherent query that policies assume, or learn (for q-shots).",
        "RATE",
    ),
]
Bias = Annotated[
    float | None, _option(_POLICY, "The largest over-rotation that q-shots allows for.", "RADIANS")
]
Qpu = Annotated[
    list[str] | None,
    _option(
        _POLICY,
        "A true fault, which no policy is told: noise=0.01, readout=0.005,0.025, or "
        "over_rotation=0.002 (or one for each arm). Repeatable. Default: what policies assume.",
        "FAULT=VALUE",
    ),
]
MaxRun = Annotated[str | None, _option(_POLICY, "The most queries in one circuit.", "N")]
Charge = Annotated[
    str,
    _option(
        _POLICY,
        "What a coherent consumption query costs: sample (default) or mean. The budget left then "
        "shows the mean, which no built-in policy reads.",
        "NAME",
    ),
]
Batch = Annotated[
    float | None,
    _option(
        _POLICY,
        "Decide in blocks, each of which moves the policy's state by at most this share. "
        "Default: round by round up to T = 1e9, and 0.05 beyond.",
        "RHO",
    ),
]
Memory = Annotated[
    str | None, _option(_POLICY, "What a policy saw so long ago counts for about 1/e.", "ROUNDS")
]
Settings = Annotated[
    list[str] | None,
    _option(
        _POLICY,
        "A setting, such as width=0.5, for each policy that has it. Repeatable.",
        "NAME=VALUE",
        "--set",
    ),
]

Horizon = Annotated[
    str | None,
    _option(None, "Rounds, such as 1e6 or 1,000,000. Default: the file's, or 10,000.", "T"),
]
Seed = Annotated[int, _option(None, "The root of all random keys. Default: 0.", "K")]
Plot = Annotated[Path | None, _option(None, "Save a figure as .png, .pdf or .svg.", "FILE")]
Json = Annotated[bool, _option(None, "Print one JSON value.", None, "--json")]


def text(help_text: str, metavar: str, *names: str) -> Any:
    """An option of one command."""
    return _option(None, help_text, metavar, *names)


def flag(help_text: str, name: str) -> Any:
    return _option(None, help_text, None, name)

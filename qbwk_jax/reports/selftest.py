"""The self-test's result, as JSON and for a terminal."""

from typing import Any

from rich.console import RenderableType

from qbwk_jax.base.display import number
from qbwk_jax.reports.text import literal, table
from qbwk_jax.studies.selftest import SelfTest

_FAILED = (
    "FAILED. Do not trust results from this back end. If `QBWK_PROGRAM=plain qbwk selftest` "
    "passes, set that variable for your work, and please report this output."
)


def selftest_record(result: SelfTest) -> dict[str, Any]:
    checks = [check._asdict() | {"passed": bool(check.passed)} for check in result.checks]
    return result._asdict() | {"checks": checks, "passed": result.passed}


def selftest_tables(result: SelfTest) -> list[RenderableType]:
    rows = (
        [check.name, *map(number, check[1:]), "ok" if check.passed else "WRONG"]
        for check in result.checks
    )
    versions = ", ".join(f"{name} {version}" for name, version in result.versions.items())
    speeds = (f"{speed:,.0f} of {name}" for name, speed in result.rounds_per_second.items())
    return [
        literal(f"{len(result.devices)} × {result.devices[0]}, with the {result.program} program"),
        literal(versions),
        table(["check", "found", "expected", "tolerance", ""], rows),
        literal(f"Rounds in a second, on two-resources: {' and '.join(speeds)}."),
        literal("All checks passed." if result.passed else _FAILED, "bold"),
    ]

"""The problems that several experiments use. Public data is read from the folder QBWK_DATA."""

import os
import warnings
from pathlib import Path
from typing import Any

import qbwk_jax as qb

CATALOG = (
    "three-arms", "complementary", "two-resources", "close-rewards", "rare-rewards",
    "close-margins", "pricing", "pricing-ample", "network-linear", "network-exponential",
    "network-logit",
)  # fmt: skip
_LOGS: dict[str, dict[str, Any]] = {
    "swe-bench-models": {
        "arm": "model",
        "reward": "resolved",
        "budget": {"cost": 0.2, "api_calls": 25},
    },
    "facebook-ads": {
        "arm": "xyz_campaign_id",
        "reward": "Approved_Conversion",
        "budget": {"Spent": 40},
    },
    "sat-solvers": {"arm": "solver", "reward": "solved", "budget": {"seconds": 2000}},
}


def public_file(name: str) -> Path | None:
    path = Path(os.environ.get("QBWK_DATA", "."), name)
    if not path.exists():
        print(f"Left out: QBWK_DATA names no folder that holds {name}.")
    return path if path.exists() else None


def public_logs() -> dict[str, qb.Problem]:
    paths = {name: public_file(f"{name}.csv") for name in _LOGS}
    with warnings.catch_warnings():  # A pull buys a whole advertisement, not one impression.
        warnings.filterwarnings("ignore", ".*looks like totals", qb.InputWarning)
        return {name: qb.load(path, **_LOGS[name]) for name, path in paths.items() if path}

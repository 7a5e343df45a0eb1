"""`calibrate` on public counts from real processors, whose true means are known."""

import pandas as pd

import qbwk_jax as qb
from experiments.data import public_file
from experiments.report import Report


def run(report: Report) -> None:
    if (path := public_file("grover-counts.csv")) is None:
        return
    rows = []
    for name, counts in pd.read_csv(path).groupby("run"):
        fit, (first, *_) = qb.calibrate(counts), counts.itertuples()
        means = f"{first.true_mean:.4f}", f"{fit.mean:.4f}", f"{fit.lower:.4f} to {fit.upper:.4f}"
        test = f"{fit.chi_squared:.0f} / {fit.degrees_of_freedom}", "yes" if fit.fits else "no"
        rows.append([f"`{name}`", f"`{first.device}`", *means, f"{fit.noise:.3f}", *test])
    header = ["run", "device", "true mean", "fitted", "interval", "noise", "χ² / freedom", "fits"]
    report.table("grover-counts", header, rows)

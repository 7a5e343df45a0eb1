"""The machine that the gain on `close-rewards` would need, for a small oracle and a large one."""

import qbwk_jax as qb
from experiments.drawing import finish, legends, line, panels
from experiments.measures import Measure, regret
from experiments.report import Report
from qbwk_jax.reports.hardware import duration

ORACLES = {
    "a coin": {},
    "100 qubits, 1e6 T gates": {"oracle_qubits": 100, "oracle_t_gates": 10**6},
}
POLICY, _YEAR = "q-shots", 31_557_600


def run(report: Report) -> None:
    problem, powers, rows = qb.load("close-rewards"), report.size([4, 6, 8, 10], [3]), []
    horizons, seeds = [10**power for power in powers], report.size(256, 64)
    batch = report.size(0.05, None)
    policy, rival = (qb.policy(name, batch=batch) for name in (POLICY, "thompson"))
    classical = [regret(problem, rival, horizon, seeds) for horizon in horizons]
    figure, axes = panels(3, size=(4.0, 3.4))
    for look, (name, oracle) in enumerate(ORACLES.items()):
        machines = [qb.hardware(problem, policy, horizon, **oracle) for horizon in horizons]
        ratios = [
            regret(problem, policy, horizon, seeds, qpu=machine.qpu).over(theirs)
            for horizon, machine, theirs in zip(horizons, machines, classical, strict=True)
        ]
        qubits = [Measure(machine.physical_qubits, 0) for machine in machines]
        years = [Measure(machine.seconds / _YEAR, 0) for machine in machines]
        for panel, values in zip(axes, (ratios, qubits, years), strict=True):
            line(panel, horizons, values, name, look, quantum=True)
        for power, own, ratio in zip(powers, machines, ratios, strict=True):
            counts = own.logical_qubits, own.physical_qubits, own.longest_circuit
            times = duration(own.longest_wait_seconds), duration(own.seconds)
            figures = *(f"{count:,}" for count in counts), f"{own.t_gates:.1e}", *times
            rows.append([name, f"1e{power}", ratio, *figures])
    finish(axes[0], "The gain on that machine", "horizon T", "regret over Thompson sampling's")
    finish(axes[1], "Its size", "horizon T", "physical qubits")
    finish(axes[2], "The time of one run", "horizon T", "years")
    legends(figure)
    report.figure("hardware", figure)
    sizes = ["logical qubits", "physical qubits", "longest circuit", "T gates", "longest wait"]
    report.table("hardware-needed", ["oracle", "T", "regret / `thompson`'s", *sizes, "time"], rows)

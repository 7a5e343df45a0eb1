import json
import subprocess
import sys

import pytest
from scipy import stats

from qbwk_jax.studies import selftest

# A back end on which a rare branch is never taken, so that no circuit ever ends.
SKIPPING = """
from qbwk_jax._compiler import rare_branches
rare_branches.lane_by_lane = lambda branch, taken, inputs, flags, usual: usual
"""


def command(before, *words):
    line = [sys.executable, "-c", f"{before}\nfrom qbwk_jax.cli.main import main; main()"]
    return subprocess.run([*line, "selftest", *words], capture_output=True, text=True, check=False)


@pytest.mark.slow
def test_it_passes_here_and_fails_on_a_wrong_program():
    sound = command("", "--json")
    record = json.loads(sound.stdout)
    assert sound.returncode == 0 and record["passed"] and len(record["checks"]) == 8
    assert record["versions"]["jax"] and min(record["rounds_per_second"].values()) > 0
    wrong = command(SKIPPING)
    (line,) = (line for line in wrong.stdout.splitlines() if "WRONG" in line)
    assert wrong.returncode == 1 and "q-primal-dual" in line and "QBWK_PROGRAM" in wrong.stdout


def test_its_closed_form_is_the_negative_binomials():
    tails = range(100)  # Before head number 101.
    lost = sum(stats.nbinom.pmf(count, 101, 0.5) * (100 - count) for count in tails)
    assert selftest._rounds_lost(200) == pytest.approx(lost)

import pytest

from experiments.benchmarks import tpu
from tests.support import LARGEST_PROGRAMS

pytestmark = pytest.mark.skipif(not tpu.is_set_up(), reason="runs under .ci/tpu, with jax[tpu]")


@pytest.mark.parametrize(("name", "batch"), LARGEST_PROGRAMS)
def test_a_sweep_compiles_for_a_tpu_within_its_memory(name, batch):
    most = 32_000 if batch or name == "q-two-phase" else 16_000
    assert 0 < tpu.compilation(name, batch).bytes_for_a_seed <= most


def test_a_sweep_compiles_for_four_chips():
    assert 0 < tpu.compilation("primal-dual", None, chips=4).bytes_for_a_seed <= 16_000


def test_contexts_compile_for_a_tpu():
    assert 0 < tpu.compilation("thompson", None, problem="routing").bytes_for_a_seed <= 32_000

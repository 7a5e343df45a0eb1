import pytest

from experiments.benchmarks import gpu

compiles = pytest.mark.skipif(not gpu.is_set_up(), reason="runs under .ci/gpu, with CUDA's plugin")


@compiles
@pytest.mark.parametrize(
    ("name", "tests"), [("primal-dual", 0), ("q-shots", 1), ("q-primal-dual", None)]
)
def test_a_t4_plays_rounds_in_a_loop_of_known_length(name, tests):
    kernels, size = gpu.compilation(name)
    assert kernels is not None and kernels.sure > 0 and 0 < size <= 16_000
    assert kernels.tests == tests or (tests is None and kernels.guarded > kernels.sure)


@compiles
def test_blocks_compile_for_a_t4():
    assert 0 < gpu.compilation("thompson", 0.05).bytes_for_a_seed <= 32_000


@compiles
def test_contexts_compile_for_a_t4():
    assert 0 < gpu.compilation("q-shots", problem="routing").bytes_for_a_seed <= 32_000


@pytest.mark.slow
def test_a_gpu_waits_for_the_host_only_where_the_data_decides():
    assert 1000 / 128 < gpu.waits("primal-dual", 1000, 16) <= 1000 / 64
    assert gpu.waits("clairvoyant", 1000, 16) > 1000  # Its simplex is tested in every round.

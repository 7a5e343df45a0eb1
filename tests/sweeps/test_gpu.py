import pytest

from experiments.benchmarks import gpu

compiles = pytest.mark.skipif(not gpu.is_set_up(), reason="runs under .ci/gpu, with CUDA's plugin")


@compiles
@pytest.mark.parametrize(
    ("name", "tests"), [("q-threshold", 0), ("q-thompson", 0), ("two-phase", 2)]
)
def test_a_t4_plays_rounds_in_loops_of_known_length(name, tests):
    kernels, size = gpu.compilation(name)
    assert kernels.tests == tests and kernels.sure + kernels.guarded > 1000 and 0 < size <= 16_000


@compiles
def test_blocks_compile_for_a_t4():
    assert 0 < gpu.compilation("thompson", 0.05).bytes_for_a_seed <= 32_000


@compiles
def test_contexts_compile_for_a_t4():
    assert 0 < gpu.compilation("q-shots", problem="routing").bytes_for_a_seed <= 32_000


@pytest.mark.slow
@pytest.mark.parametrize("name", ["q-primal-dual", "ucb"])
def test_a_gpu_seldom_waits_for_the_host(name):
    assert 1000 / 128 < gpu.effort(name, 1000, 16).waits <= 50

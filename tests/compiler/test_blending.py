import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qbwk_jax._compiler import lanes
from qbwk_jax._compiler.hints import blend
from qbwk_jax.base.settings import x64_scope

GENERATOR = np.random.default_rng(0)
MASK = GENERATOR.random((5, 64)) < 0.5


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", "i8", "u4", "u1"])
def test_a_blend_keeps_every_bit(dtype):
    """Random bytes, with signed zeros, infinities and NaN among the floats."""
    size = 2 * MASK.size * np.dtype(dtype).itemsize
    both = np.frombuffer(bytearray(GENERATOR.bytes(size)), dtype).reshape(2, *MASK.shape)
    if both.dtype.kind == "f":
        both[:, :, :4] = [-0.0, np.inf, -np.inf, np.nan]
    with x64_scope(True):
        blended = np.asarray(jax.jit(blend)(MASK, *both))
    assert blended.tobytes() == np.where(MASK, *both).tobytes()


def test_a_select_under_lanes_keeps_its_derivatives_and_batches_again():
    def chosen(mask, new, old):
        return jnp.where(mask, new**2 * old, old)

    def derivatives(function):
        def total(new, old):
            return jax.vmap(function)(MASK, new, old).sum()

        return jax.jit(jax.vmap(jax.value_and_grad(total, (0, 1))))

    new, old = GENERATOR.random((2, 3, *MASK.shape), "f4")
    ours, plain = (jax.tree.leaves(derivatives(f)(new, old)) for f in (lanes(chosen), chosen))
    assert "blend" in str(jax.make_jaxpr(jax.vmap(lanes(chosen)))(MASK, new[0], old[0]))
    for value, expected in zip(ours, plain, strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-5)

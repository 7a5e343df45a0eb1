"""Seeds on their own clocks get the values of the plain loop, however their work is cut up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from qbwk_jax._compiler import lanes, short_while, targeting, while_on_own_clocks
from qbwk_jax.numerics.loops import repeat


def collatz(number, late=False):
    """The steps down to 1: from none to over a hundred, where 3 are said to be usual."""

    def step(now):
        return jnp.where(now[0] % 2 == 0, now[0] // 2, 3 * now[0] + 1), now[1] + 1

    return short_while(lambda now: now[0] > 1, step, (number, jnp.int32(0)), 3, late)[1]


def in_branches(clock, value):
    value = lax.cond(value % 5 == 0, lambda: value + collatz(value), lambda: value + 1)
    return lax.cond(value % 3 == 0, lambda: collatz(value + 2), lambda: value)


def nested(clock, value):
    def step(now):
        return now[0] - 1, now[1] + collatz(now[1] % 9)

    return short_while(lambda now: now[0] > 0, step, (value % 4, value), 1)[1]


BODIES = {
    "in a row": lambda _, value: collatz(collatz(value) + 1) + value,
    "in branches": in_branches,
    "nested": nested,
    "counted": lambda _, value: repeat(3, lambda i, own: own + collatz(own % 11 + i), value),
    "under vmap": lambda _, value: jax.vmap(collatz)(value + jnp.arange(3)).sum(),
    "unmarked": lambda _, value: lax.while_loop(lambda x: x % 7 > 0, lambda x: x + 1, value) + 3,
    "late": lambda clock, value: in_branches(clock, value) + collatz(value * (clock > 9), True),
}


@pytest.mark.parametrize("name", BODIES)
def test_each_seed_gets_what_the_plain_loop_gives(name):
    def run(start):
        def body(now):
            value = BODIES[name](*now[:2]) % 40 + 1
            return now[0] + 1, value, (31 * now[2] + value) % 10_007

        return while_on_own_clocks(lambda now: now[0] < 20, body, (jnp.int32(0), start, start))

    found = {}
    for target in ("plain", "gpu"):
        with targeting(target):
            found[target] = jax.jit(jax.vmap(lanes(run)))(jnp.arange(1, 38))
    np.testing.assert_array_equal(found["gpu"], found["plain"])

"""The grid of `second_release.zip`, which commit 64ab63f wrote."""

import qbwk_jax as qb


def grid():
    instances = {
        "coins": qb.Problem.bernoulli([0.6, 0.4]),
        "log": qb.Problem.log([0, 0, 1, 1], [0.2, 0.9, 0.4, 0.5]),
        "budget": qb.load("three-arms"),
    }
    policies = ["thompson", "q-shots", "ucb"]
    return {"instances": instances, "policies": policies, "horizons": [200, 10**10], "seeds": 3}

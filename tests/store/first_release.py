"""The grids of first_release.zip, which the first release wrote. Never regenerate it."""

import qbwk_jax as qb

NAMED = {
    "instances": ["three-arms", "network-logit"],
    "policies": ["primal-dual", "two-phase", {"name": "q-primal-dual", "noise": 1e-6}],
    "horizons": [300],
    "seeds": 3,
}


def objects():
    policies = {
        "dual": qb.PrimalDual(qb.TaperedQAE(), width=0.5),
        "doubling": qb.TwoPhase(growth=2),
        "default": qb.TwoPhase(),
        "ucb": qb.UCB(solver=qb.lp.MirrorDescent(0.01)),
        "thompson": qb.Thompson(qb.TaperedQAE()),
        "clairvoyant": qb.Clairvoyant(),
    }
    return NAMED | {"instances": ["three-arms"], "policies": policies}


def wide():
    problem = qb.Problem.table([[0.5, 0.5, 0]] * 2, [[0, 0.9, 1e6], [0, 0.1, 1e6]])
    return NAMED | {"instances": {"wide": problem}, "policies": ["clairvoyant"]}

"""What `third_release.zip` holds. Commit f416de3 wrote it, from these loops and this grid."""

import jax

import qbwk_jax as qb

COINS = qb.Problem.bernoulli([0.62, 0.6, 0.35], [[0.7, 0.5, 0.1]], [0.45])
LOSSES = qb.Problem.table([[0.5, 0.5]] * 2, [[-1, 2], [0, 1.5]], [[[0, 1], [1, 1]]], [0.6])
CONTEXTS = qb.Problem.bernoulli(
    [[0.9, 0.3], [0.2, 0.6]], [[[0.5, 0.4], [0.3, 0.5]]], [0.3], context_chances=[0.6, 0.4]
)
_POLICIES = {name: qb.policy(name) for name in ("ucb", "primal-dual", "thompson")}
_POLICIES["learning"] = qb.policy("q-shots", noise="learn")
LOOPS = {
    **{name: (COINS, policy) for name, policy in _POLICIES.items()},
    **{f"{name} in contexts": (CONTEXTS, qb.for_contexts(own)) for name, own in _POLICIES.items()},
    "two-phase": (COINS, qb.policy("two-phase")),
    "clairvoyant with losses": (LOSSES, qb.Clairvoyant(LOSSES)),
    "clairvoyant in contexts": (CONTEXTS, qb.for_contexts(qb.Clairvoyant(CONTEXTS))),
    "blind": (CONTEXTS, qb.for_contexts(qb.policy("ucb"), blind=True)),
}
GRID = {
    "instances": {"contexts": CONTEXTS},
    "policies": {name: LOOPS[name][1] for name in ("ucb in contexts", "blind")}
    | {"thompson": qb.Thompson()},
    "horizons": [200],
    "seeds": 3,
}


def loop(problem, policy):
    """The start of a user's own loop, and a function that plays 150 more of its rounds."""
    world, key = qb.Environment(problem, 400, policy), jax.random.key(0)

    def one(_, carry):
        truth, state = carry
        choosing, drawing = world.keys(key, truth.rounds)
        context = (truth.context,) * bool(problem.contexts)
        action, state = policy.select(state, *context, choosing)
        truth, feedback = world.step(truth, action, drawing)
        return truth, policy.update(state, *context, action, feedback)

    start = world.reset(key), policy.init(world.setting)
    return start, jax.jit(lambda carry: jax.lax.fori_loop(0, 150, one, carry))

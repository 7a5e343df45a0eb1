"""Which features work together. The refusals, a page of the manual and its test come from here."""

import itertools

from qbwk_jax.base.errors import InputError

CONTEXTS = "contexts"
ABSENT_ARMS = "arms that some contexts lack"
TWO_PHASE = "the two-phase policies"
SOLVER = "an LP solver other than the simplex"
STATEVECTOR = "the statevector back end"
OVER_ROTATION = "a processor with an over-rotation"
OWN_POLICY = "a policy of your own"
TESTS = "threshold tests"
SETS, TS_UCB = "sets of arms", "`ts-ucb`"
PHASES, POISSON, DELAY, MEMORY = "phases", "Poisson sales", "a delay", "a memory"
LIMITS, REFILL = "limits other than `stop`", "a budget that refills"
PRIMAL_DUAL = "the primal-dual policies"
_OF_PROBLEMS = CONTEXTS, ABSENT_ARMS, SETS, PHASES, LIMITS, REFILL, POISSON
_OF_POLICIES = (
    PRIMAL_DUAL, TWO_PHASE, TS_UCB, SOLVER, STATEVECTOR, TESTS, OVER_ROTATION, MEMORY, DELAY,
    OWN_POLICY,
)  # fmt: skip
FEATURES = *_OF_PROBLEMS, *_OF_POLICIES

# A call takes one of these ways, beside any features.
ROUNDS, BLOCKS, TRACES, GRADIENTS = "rounds", "blocks", "traces", "gradients"
ENVIRONMENT, RUN_ON, THEOREMS = "`Environment`", "`run_on`", "`theorem_bounds`"
WAYS = ROUNDS, BLOCKS, TRACES, GRADIENTS, ENVIRONMENT, RUN_ON, THEOREMS

# Each brings the other's refusals with it.
NEEDS = {ABSENT_ARMS: CONTEXTS, REFILL: LIMITS, RUN_ON: BLOCKS}
REFUSALS = {
    (CONTEXTS, TWO_PHASE): (
        "The two-phase policies do not take contexts: their first phase identifies one set of "
        "optimal arms. Use thompson, q-shots, ucb, q-ucb or a primal-dual policy."
    ),
    (CONTEXTS, SOLVER): (
        "With contexts a round follows prices and solves no LP, so a policy takes no solver but "
        "the simplex. Leave out the solver."
    ),
    (CONTEXTS, RUN_ON): "run_on does not cover contexts.",
    (CONTEXTS, THEOREMS): "The paper's analysis does not cover contexts.",
    (SETS, CONTEXTS): "A problem can have contexts or sets of arms, but not both.",
    (SETS, TWO_PHASE): (
        "The two-phase policies play one arm in a round. Use thompson, q-shots, a UCB or a "
        "primal-dual policy, or give them problem.expanded()."
    ),
    (SETS, TS_UCB): (
        "ts-ucb sets its width by one best arm, so it plays no sets. Use thompson, or give it "
        "problem.expanded()."
    ),
    (SETS, SOLVER): (
        "The LP over sets finds its columns as it goes, so it takes no solver but the simplex. "
        "Leave out the solver, or use problem.expanded()."
    ),
    (SETS, TRACES): "A trace holds one arm for each round. Trace problem.expanded() in its place.",
    (SETS, GRADIENTS): (
        "The gradients of regret do not cover sets of arms. Those of qb.analyze do, and "
        "problem.expanded() takes both."
    ),
    (SETS, RUN_ON): "run_on does not cover sets of arms.",
    (SETS, THEOREMS): "The paper's analysis does not cover sets of arms. Use problem.expanded().",
    (PHASES, CONTEXTS): "A problem can have phases or contexts, but not both.",
    (PHASES, SETS): "A problem can have phases or sets of arms, but not both. Expand each phase.",
    (PHASES, REFILL): (
        "With phases, OPT moves one budget to the phase that needs it, which a budget that has not "
        "yet arrived forbids. Use 'sell-out' or 'average'."
    ),
    (PHASES, STATEVECTOR): "A statevector holds one oracle for each arm. Use backend='law'.",
    (PHASES, RUN_ON): "run_on does not cover phases.",
    (PHASES, THEOREMS): "The paper's analysis does not cover phases.",
    (LIMITS, CONTEXTS): (
        "With contexts a round follows prices, which keep no stock and no floor. Every limit must "
        "be 'stop'."
    ),
    (LIMITS, SETS): "With sets of arms, every limit must be 'stop'.",
    **dict.fromkeys(
        [(LIMITS, PRIMAL_DUAL), (LIMITS, TWO_PHASE)],
        "The paper's two algorithms and their twins are built for budgets that end the run. Use "
        "thompson, q-shots or a UCB policy.",
    ),
    (LIMITS, SOLVER): (
        "With such limits the LP may have no feasible point, so it takes no solver but the "
        "simplex. Leave out the solver."
    ),
    **dict.fromkeys(
        [(LIMITS, RUN_ON), (REFILL, RUN_ON)], "run_on covers only limits that stop the run."
    ),
    (LIMITS, THEOREMS): "The paper's analysis covers only limits that stop the run.",
    (REFILL, BLOCKS): (
        "A budget that refills decides anew in each round which arms are offered, so it runs round "
        "by round, up to T = 1e9. For longer horizons, 'average' has the same optimum."
    ),
    (DELAY, BLOCKS): "A delay counts rounds, so it runs round by round, up to T = 1e9.",
    (DELAY, TWO_PHASE): (
        "The two-phase policies choose each arm by the feedback of the last, so they take no delay."
    ),
    (MEMORY, TWO_PHASE): (
        "The two-phase policies identify the optimal arms once and for all, so they take no memory."
    ),
    (MEMORY, RUN_ON): "run_on does not cover a memory.",
    (TESTS, RUN_ON): (
        "run_on sends no threshold tests: they pay only on a processor whose noise is below 4e-5. "
        "Use noise='learn', with which q-threshold takes shots alone."
    ),
    (STATEVECTOR, BLOCKS): "Blocks run on the 'law' back end, which has the same distribution.",
    (STATEVECTOR, OVER_ROTATION): (
        "An over-rotation cannot be simulated on the statevector back end, which applies the exact "
        "oracle. Use backend='law'."
    ),
}
# No call can ask for these together.
MOOT = {
    (OVER_ROTATION, RUN_ON),
    (TWO_PHASE, TESTS),
    (TWO_PHASE, TS_UCB),
    *((PRIMAL_DUAL, other) for other in (TWO_PHASE, TS_UCB, SOLVER, TESTS)),
    *((POISSON, other) for other in (CONTEXTS, ABSENT_ARMS)),
    (DELAY, RUN_ON),
    *((TS_UCB, quantum) for quantum in (STATEVECTOR, TESTS, OVER_ROTATION)),
    *((feature, THEOREMS) for feature in _OF_POLICIES),
}


def refusal(*wanted: str) -> str | None:
    implied = [*wanted, *(NEEDS[feature] for feature in wanted if feature in NEEDS)]
    pairs = itertools.permutations(implied, 2)
    return next((REFUSALS[pair] for pair in pairs if pair in REFUSALS), None)


def require_together(*wanted: str) -> None:
    if reason := refusal(*wanted):
        raise InputError(reason)

"""The sizes beyond which input is refused at once. docs/files.md lists them."""

ARMS = 10_000
RESOURCES = 200
CONTEXTS, PAIRS = 2_000, 100_000  # A pair is a context and an arm.
CORRELATED = 8  # The most coordinates whose correlations are learnt. More are taken as independent.
OUTCOMES = 100_000  # For each arm of a table.
TABLE_ENTRIES = 100_000_000
LOG_ROWS = 20_000_000
FILE_BYTES = 2 * 2**30
ROUNDS = 10**9  # Round by round, and in one estimate: those count in int32.
HORIZON = 10**12  # In blocks.
NARROW_BLOCKS = 10**7  # The horizon of blocks in 32 bits, as on a TPU.
SEEDS = 100_000_000
CELLS = 100_000  # In a grid: instances times policies times horizons.
TRACE_BYTES = 2**30
QUBITS = 26  # 2^26 complex64 amplitudes take 512 MiB, and the transform needs a few copies.
PREPARATION_QUBITS = 20  # Of a user's circuit.
ORACLE_QUBITS = 10  # Of a user's unitary, and of an oracle that is exported.
LENGTHS, SHOT_QUERIES = 2_000, 1_000_000  # In counts to calibrate: how many, and the longest.
GATES = 500_000  # In an exported circuit.
LEVELS = 10_000  # The different rewards of independent arms, where a round earns the largest.
SEARCHED_SETS = 200_000  # Where the largest reward counts. More are searched greedily.
DELAY = 100_000  # In rounds. Each seed keeps the feedback of so many.

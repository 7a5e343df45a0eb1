"""The random numbers behind DataWraith/banditbench's table, which all its runs share.

Arm i always takes its rewards from Rust's standard generator with the seed i + 1. That is the
cipher ChaCha with 12 rounds, whose key is filled by the generator PCG.
"""

import numpy as np

_COLUMNS, _DIAGONALS = (
    np.arange(4) * 4 + (np.arange(4)[:, None] + k * np.arange(4)) % 4 for k in (0, 1)
)


def _key(seed: int) -> list[int]:
    words = []
    for _ in range(8):
        seed = (seed * 6364136223846793005 + 11634580027462260723) % 2**64
        word, turn = (((seed >> 18) ^ seed) >> 27) % 2**32, seed >> 59
        words.append((word >> turn | word << 32 - turn) % 2**32)
    return words


def uniforms(seed: int, count: int) -> np.ndarray:
    start = np.zeros((16, -(-count // 8)), np.uint32)
    start[:12] = np.r_[np.frombuffer(b"expand 32-byte k", "<u4"), _key(seed)][:, None]
    start[12] = np.arange(start.shape[1])
    words = start.copy()
    for a, b, c, d in [_COLUMNS.T, _DIAGONALS.T] * 6:
        for total, term, mixed, turn in ((a, b, d, 16), (c, d, b, 12), (a, b, d, 8), (c, d, b, 7)):
            words[total] += words[term]
            value = words[mixed] ^ words[total]
            words[mixed] = value << turn | value >> 32 - turn
    return (words + start).T.ravel()[1::2][:count] / 2**32

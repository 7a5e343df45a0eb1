"""The gates that are dear under error correction."""

import math
from typing import NamedTuple

_T_GATES_OF_A_TOFFOLI = 7


class GateCount(NamedTuple):
    t_gates: float = 0
    toffolis: float = 0
    rotations: float = 0  # By any other angle than a multiple of π/4.

    def plus(self, other: "GateCount", times: float = 1) -> "GateCount":
        return GateCount._make(own + times * more for own, more in zip(self, other, strict=True))

    def synthesised(self, accuracy: float) -> "GateCount":
        """A rotation takes about 3 log₂(1 / accuracy) T gates (Ross and Selinger, 2016)."""
        each = math.ceil(-3 * math.log2(accuracy))
        return GateCount(self.t_gates + self.rotations * each, self.toffolis)

    def in_t_gates(self, accuracy: float) -> int:
        t_gates, toffolis, _ = self.synthesised(accuracy)
        return math.ceil(t_gates + _T_GATES_OF_A_TOFFOLI * toffolis)

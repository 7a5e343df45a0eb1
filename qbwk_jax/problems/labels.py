"""What a problem says about itself that no computation reads."""

import dataclasses

from qbwk_jax.quantum.preparation import Source


@dataclasses.dataclass(frozen=True)
class Labels:
    """A static field, which a run drops so that problems of one shape share a compilation."""

    arms: tuple[str, ...] = ()
    resources: tuple[str, ...] = ()
    reward: str = "reward"
    horizon: int | None = None
    preparations: tuple[tuple[tuple[int, int], Source], ...] = ()  # By coordinate and pair.
    contexts: tuple[str, ...] = ()
    held_out: tuple[float, float] | None = None  # OPT on other rows: with contexts, and without.
    effective_rows: tuple[float, ...] = ()  # Of each pair, where a log's rows have weights.

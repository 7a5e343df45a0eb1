"""The faults of a processor, and what they do to a shot."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qbwk_jax.base.errors import InputError, concrete, require
from qbwk_jax.base.modules import Module
from qbwk_jax.numerics.arrays import as_float, ratio
from qbwk_jax.quantum.oracle import Oracle

Values = Float[Array, " *shape"]
MOST_TURN = np.pi / 4


class QPU(Module):
    """The true faults of a quantum processor. Give it as `qpu=`. No policy ever sees it.

    It answers every coherent query, to either oracle. Samples stay exact.

    Args:
        noise: the chance that a query depolarises the whole register.
        readout: the chances that a measured 0 is read as 1, and that a 1 is read as 0.
        over_rotation: in radians. A coherent query sees the angle θ plus this, where the mean is
            sin²θ. It is one number, or one for each arm.

    Examples:
        >>> qpu = qb.QPU(noise=0.01, readout=(0.005, 0.025), over_rotation=[0, 0.002, 0.002])
    """

    noise: Float[Array, ""]
    readout: Float[Array, " 2"]
    over_rotation: Float[Array, " *arms"]
    _given: tuple[str, ...] = eqx.field(static=True, repr=False)  # Those that may not be 0.

    def __init__(
        self,
        noise: ArrayLike = 0.0,
        readout: ArrayLike | tuple[float, float] = (0.0, 0.0),
        over_rotation: ArrayLike | list[float] = 0.0,
    ) -> None:
        self.noise = _numbers("noise", noise, [()], "one number")
        self.readout = _numbers(
            "readout", readout, [(2,)], "two chances: that a 0 is read as 1, and a 1 as 0"
        )
        self.over_rotation = _numbers(
            "over_rotation", over_rotation, None, "one angle, or one for each arm"
        )
        require_noise(self.noise)
        require("readout", self.readout, lambda x: (x >= 0) & (x < 0.5), "at least 0 and below 0.5")
        rule = "in radians, between -π/4 and π/4"
        require("over_rotation", self.over_rotation, lambda x: np.abs(x) < MOST_TURN, rule)
        values = {name: concrete(getattr(self, name)) for name in Faults._fields}
        self._given = tuple(name for name, x in values.items() if x is None or x.any())

    def has(self, fault: str) -> bool:
        """Whether the fault of this name is present. Under `jit`, as it was when this was built."""
        known = concrete(getattr(self, fault))
        return fault in self._given if known is None else bool(known.any())


def _numbers(name: str, value: object, shapes: list[tuple[int, ...]] | None, rule: str) -> Array:
    try:
        array = None if isinstance(value, str | bool | None) else as_float(value)
    except (TypeError, ValueError):
        array = None
    if array is None or (array.ndim > 1 if shapes is None else array.shape not in shapes):
        raise InputError(f"A QPU's {name} must be {rule}, but it is {value!r}.")
    return array


def qpu_record(qpu: QPU) -> dict[str, Any]:
    """Its arguments as plain numbers, the same under either float width."""
    short = np.vectorize(lambda value: float(str(np.float32(value))))
    return {name: short(np.asarray(getattr(qpu, name))).tolist() for name in Faults._fields}


def require_noise(noise: ArrayLike) -> None:
    require("noise", noise, lambda x: (x >= 0) & (x < 1), "at least 0 and below 1")


class Faults(NamedTuple):
    """A `QPU`'s numbers, with an over-rotation for each arm."""

    noise: Float[Array, ""]
    readout: Float[Array, " 2"]
    over_rotation: Float[Array, " arms"]

    def intact(self, queries: Values) -> Values:
        """The chance that none of so many queries depolarises."""
        return jnp.exp(queries.astype(float) * jnp.log1p(-self.noise))

    def contrast(self, queries: Values) -> Values:
        """The share of a shot's swing that is left."""
        return self.intact(queries) * (1 - self.readout[0] - self.readout[1])

    def chance(self, ideal: Values, queries: Values) -> Values:
        """That a shot reads 1, where it would with the chance `ideal` on a perfect processor."""
        offset = (self.readout[0] - self.readout[1]) / 2
        return 0.5 + offset + self.contrast(queries) * (jnp.minimum(ideal, 1.0) - 0.5)

    def turned(self, means: Float[Array, "coordinates arms"]) -> tuple[Array, Array]:
        """The means that coherent queries see, and their slopes in the true ones."""
        double, turn = 2 * jnp.sqrt(means * (1 - means)), self.over_rotation[None]
        sine, cosine, tilt = jnp.sin(turn), jnp.cos(turn), 1 - 2 * means
        seen = jnp.clip(means + sine * (double * cosine + tilt * sine), 0.0, 1.0)
        return seen, 1 + 2 * sine * (ratio(tilt, double) * cosine - sine)


class FaultyOracle(Oracle):
    """An oracle on a processor. It already has the turned angle."""

    faults: Faults

    def __init__(self, probabilities: ArrayLike, values: ArrayLike, faults: Faults) -> None:
        super().__init__(probabilities, values)
        self.faults = faults


def faults_of(oracle: Oracle) -> Faults | None:
    """None where the truth is what the estimator assumes."""
    return oracle.faults if isinstance(oracle, FaultyOracle) else None


def as_last_argument(faults: Faults | None) -> tuple[Faults, ...]:
    """As a last argument, which a subclass that knows nothing of faults does not take."""
    return () if faults is None else (faults,)

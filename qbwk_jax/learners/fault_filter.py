"""A joint Gaussian over the arms' means and the processor's faults, and the shot that suits it.

A shot of N queries leaves the marked qubit at 1 with the chance ½ - ½·exp(-decay·N)·cos(2Nθ), and
then a 0 or a 1 may be misread. Given those three faults the arms are independent, so each arm keeps
its Gaussian at the faults' current mean, and the slopes by which its means move with them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax.learners.shot_filter import Gaussian, slope_at
from qbwk_jax.numerics.arrays import matvec, pick, ratio, vecmat
from qbwk_jax.numerics.special import angle_of, cosine, sine
from qbwk_jax.quantum.shots import echo_bit, is_echo, odd_below

Scalar = Float[Array, ""]
ByFault = Float[Array, " 3"]  # The decay, and the chances of misreading a 0 and a 1.
_PRIOR_MEAN, _PRIOR_SPREAD = (0.02, 0.03, 0.03), (0.1, 0.1, 0.1)
# Near a chance of 0 or 1, a small error in the faults would give one shot an enormous weight.
_LEAST_VARIANCE = 0.125
_OPTIMISM = 3.0  # Spreads by which a processor is given the benefit of the doubt.
_LEAST_GAIN, _LEAST_LEGIBLE = 1.5, 0.2  # Of a processor that is of any use.
_MOST_DOUBT = 0.15  # Beyond it, the first order is too poor to read an angle by.
_UNKNOWN_DECAY = 0.35  # The most that a shot's length times the decay's spread may be.
_BEST_DECAY = 0.5  # N·exp(-2·decay·N), the information in a query, peaks at this over the decay.
_SHARES = (1.0, 0.93, 0.86, 0.79, 0.72, 0.65, 0.58, 0.51, 0.1)  # Of the longest: those tried.
# An echo lacks the reflections, so a device may treat it more kindly. It is the last resort.
_ECHO_MERIT = 0.3
_CALIBRATION = 0.2  # What narrowing the faults is worth, where narrowing one mean is worth 1.


class FaultBelief(NamedTuple):
    mean: ByFault
    root: Float[Array, "3 3"]  # Of the covariance.

    @property
    def is_common(self) -> bool:
        """One processor serves all contexts."""
        return True

    @staticmethod
    def vague() -> "FaultBelief":
        spread = jnp.asarray(_PRIOR_SPREAD, float)
        return FaultBelief(jnp.asarray(_PRIOR_MEAN, float), jnp.eye(3) * spread[None])

    @staticmethod
    def certain(noise: Scalar | None) -> "FaultBelief":
        decay = 0.0 if noise is None else -jnp.log1p(-noise)
        return FaultBelief(jnp.where(jnp.arange(3) == 0, decay, jnp.zeros(3)), jnp.zeros((3, 3)))

    @property
    def decay_spread(self) -> Scalar:
        return _norm(self.root[0])

    @property
    def legible(self) -> Scalar:
        """The contrast that the readout leaves."""
        return jnp.maximum(1 - self.mean[1] - self.mean[2], 0.05)

    def doubt(self, length: Scalar) -> Scalar:
        """The spread of the contrast at this length, as a share of it."""
        return _norm(self.root[0] * length + (self.root[1] + self.root[2]) / self.legible)

    def longest_shot(self) -> Scalar:
        """Beyond it, the noise outweighs depth, or is known too poorly to be allowed for."""
        known = ratio(_UNKNOWN_DECAY, self.decay_spread, jnp.inf)
        return jnp.maximum(jnp.minimum(ratio(1.7 * _BEST_DECAY, self.mean[0], jnp.inf), known), 3)

    def best_gain(self, mean: Scalar, longest: Scalar, hopeful: Bool[Array, ""]) -> Scalar:
        """The most that a query tells, where a coin flip tells 1: as expected, or at best."""
        length, gain = self._best_shot(longest, jnp.where(hopeful, _OPTIMISM, 0.0))
        # Near 0 and 1, a shot must be long to leave the turning point at all.
        phase = 2 * length * angle_of(jnp.minimum(mean, 1 - mean))
        return gain * sine(jnp.minimum(phase, jnp.pi / 2)) ** 2

    @property
    def is_usable(self) -> Bool[Array, ""]:
        """If not, the first shots were read with faults far too mild, and have misled."""
        return self._best_shot(jnp.full((), 1e3), 0.0)[1] > _LEAST_GAIN

    def _best_shot(self, longest: Scalar, optimism: Scalar | float) -> tuple[Scalar, Scalar]:
        decay = jnp.maximum(self.mean[0] - optimism * self.decay_spread, 0.0)
        legible = jnp.minimum(self.legible + optimism * _norm(self.root[1] + self.root[2]), 1)
        length = odd_below(jnp.minimum(ratio(_BEST_DECAY, decay, jnp.inf) + 1, longest))
        gain = length * legible**2 * jnp.exp(-2 * decay * length)
        # With no contrast at any length, the decay cannot be learnt, and may seem to be 0.
        return length, jnp.where(legible > _LEAST_LEGIBLE, gain, 0.0)

    def report(self) -> dict[str, Array]:
        """As a `QPU` has them, with their standard errors."""
        decay = self.mean[0]
        return {
            "noise": -jnp.expm1(-jnp.maximum(decay, 0.0)),
            "noise_se": jnp.exp(-decay) * self.decay_spread,
            "readout": jnp.maximum(self.mean[1:], 0.0),
            "readout_se": jnp.sqrt((self.root[1:] ** 2).sum(axis=1)),
        }


class Means(NamedTuple):
    """The means of one arm or, with the arms in the last axis, of all."""

    given: Gaussian  # If the faults are at their mean.
    slopes: Float[Array, "coordinates 3 *arms"]

    def moved(self, change: ByFault) -> "Means":
        """After the faults' mean has changed by so much."""
        by_fault = change.reshape(1, 3, *[1] * (self.slopes.ndim - 2))
        mean, margin = self.given.mean + (self.slopes * by_fault).sum(axis=1), self.given.margin
        return self._replace(given=self.given._replace(mean=jnp.clip(mean, margin, 1 - margin)))

    def marginal(self, faults: FaultBelief) -> Gaussian:
        root = faults.root.reshape(1, 3, 3, *[1] * (self.slopes.ndim - 2))
        added, (mean, own) = (self.slopes[:, :, None] * root).sum(axis=1), self.given
        if own.shape[1] == 1:
            return Gaussian(mean, jnp.sqrt(own**2 + (added**2).sum(axis=1, keepdims=True)))
        return Gaussian(mean, jnp.concatenate([own, added], axis=1))

    def angle(self, coordinate: Int[Array, ""]) -> "Angle":
        mean = pick(self.given.mean, coordinate)
        scale = ratio(1.0, slope_at(mean))
        width = pick(self.given.spread, coordinate) * scale
        return Angle(angle_of(mean), width, pick(self.slopes.T, coordinate) * scale)


class Angle(NamedTuple):
    """One coordinate of `Means`, as an angle."""

    centre: Scalar
    width: Scalar
    slopes: ByFault

    def spread(self, faults: FaultBelief) -> Scalar:
        return jnp.sqrt(self.width**2 + (vecmat(self.slopes, faults.root) ** 2).sum())


class _Response(NamedTuple):
    """The share of some shots that reads 1, to first order."""

    expected: Scalar
    signal: Scalar  # Its change for one width of the angle, at given faults.
    slopes: ByFault  # In the faults, directly and through the angle.
    scatter: Scalar  # Its variance, if all else were known.


def _response(angle: Angle, faults: FaultBelief, length: Scalar, shots: Scalar) -> _Response:
    (decay, zero_misread, one_misread), echo = faults.mean, is_echo(length)
    phase = jnp.where(echo, jnp.pi * echo_bit(length), 2 * length * angle.centre)
    blur = jnp.where(echo, 0.0, 2 * (length * angle.spread(faults)) ** 2)
    fading = decay * length - (length * faults.decay_spread) ** 2 / 2
    intact = jnp.exp(-jnp.maximum(fading, -1.0) - blur)
    swing = intact * cosine(phase) / 2
    # The Gaussian may put the contrast above 1, but no shot tells more than a perfect one.
    steepness = jnp.minimum(faults.legible * intact, 1) * length * jnp.where(echo, 0.0, sine(phase))
    expected = (1 + zero_misread - one_misread) / 2 - faults.legible * swing
    direct = jnp.stack([faults.legible * length * swing, swing + 0.5, swing - 0.5])
    slopes = direct + steepness * angle.slopes
    variance = jnp.maximum(expected * (1 - expected), _LEAST_VARIANCE)
    return _Response(expected, steepness * angle.width, slopes, variance / shots)


def absorb(
    means: Means,
    faults: FaultBelief,
    coordinate: Int[Array, ""],
    length: Scalar,
    shots: Scalar,
    share: Scalar,
) -> tuple[Means, FaultBelief]:
    """Kalman's update of one arm and of the faults. With no `shots`, nothing changes."""
    taken, angle = shots > 0, means.angle(coordinate)
    expected, signal, slopes, scatter = _response(
        angle, faults, jnp.maximum(length, 1), jnp.maximum(shots, 1)
    )
    surprise, given = jnp.where(taken, share - expected, 0.0), scatter + signal**2
    slopes = jnp.where(taken, slopes, 0.0)

    step, kept = angle.width * signal / given, jnp.where(taken, jnp.sqrt(scatter / given), 1.0)
    dragged = means.given.following(coordinate) * slope_at(pick(means.given.mean, coordinate))
    means = Means(
        means.given.turned(coordinate, step * surprise, kept),
        means.slopes - step * dragged[:, None] * slopes[None],
    )

    # Potter's form keeps the covariance positive in float32.
    rooted = vecmat(slopes, faults.root)
    along, whole = matvec(faults.root, rooted), given + (rooted**2).sum()
    change = along * (surprise / whole)
    root = faults.root - along[:, None] * rooted[None] / (whole + jnp.sqrt(whole * given))
    return means.moved(change), FaultBelief(faults.mean + change, root)


def best_length(
    angle: Angle, faults: FaultBelief, longest: Scalar, cap: Scalar, room: Scalar
) -> tuple[Scalar, Scalar]:
    """The shot whose queries narrow the angle most, with some credit for narrowing the faults.

    Chosen so one after another, shots alternate between rising and falling slopes, which cancels
    the readout errors, and some go to the turning points, which show the contrast. The arm with
    the most pulls has the least left to learn of itself, so it takes most of those. At a mean of ½
    no odd length has a turning point, and an echo stands in. `room` is the queries that a run may
    hold.

    It also gives the most that a query of these tells of the angle, where a coin flip tells 1.
    """
    odd = odd_below(longest * jnp.asarray(_SHARES, float))
    long = 2 * jnp.floor(jnp.maximum(longest, 4) / 2)
    echoes = jnp.stack([long, long - 2, jnp.full((), 2.0), jnp.full((), 4.0)])
    lengths, shared = jnp.concatenate([odd, echoes]), vecmat(angle.slopes, faults.root)

    def merit(length: Scalar) -> tuple[Scalar, Scalar]:
        shots = jnp.maximum(jnp.floor(room / length), 1)
        _, signal, slopes, scatter = _response(angle, faults, length, shots)
        rooted = vecmat(slopes, faults.root)
        own = ratio(
            (signal * angle.width + (shared * rooted).sum()) ** 2, angle.spread(faults) ** 2
        )
        gain = (own + _CALIBRATION * (rooted**2).sum()) / (scatter + signal**2 + (rooted**2).sum())
        gain = jnp.where(is_echo(length), _ECHO_MERIT * gain, gain) / (length * shots)
        allowed = jnp.where(is_echo(length), length <= cap, faults.doubt(length) <= _MOST_DOUBT)
        information = ratio(signal, angle.width) ** 2 / (4 * scatter * shots * length)
        return jnp.where(allowed, gain, -1.0), information

    merits, information = jax.vmap(merit)(lengths)
    return jnp.where(merits == merits.max(), lengths, jnp.inf).min(), information.max()


def _norm(vector: ByFault) -> Scalar:
    return jnp.sqrt((vector**2).sum())

"""A Gaussian posterior that takes in shots, and the length of shot that suits it.

A Gaussian has no second mode, so shots are chosen never to leave one: short enough that the
posterior fits within a fringe of sin²(Nθ), and away from its turning points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from qbwk_jax.numerics.arrays import matvec, one_hot, pick, ratio
from qbwk_jax.numerics.special import angle_of, cosine, sine
from qbwk_jax.quantum.shots import Shots, odd_below

Scalar = Float[Array, ""]
Values = Float[Array, " *shape"]
_SHARES = tuple(1 - 0.08 * step for step in range(7))  # Of the ideal length: those that are tried.
_CLEARANCE = 0.42  # From a turning point, in half turns of 2Nθ, that the ideal length needs.


class Gaussian(NamedTuple):
    """Over means, not angles: a table ties its reward to its costs linearly in those."""

    mean: Float[Array, "coordinates *arms"]
    root: Float[Array, "coordinates columns *arms"]  # Of the covariance. One column: a diagonal.

    @property
    def spread(self) -> Float[Array, "coordinates *arms"]:
        if self.root.shape[1] == 1:
            return self.root[:, 0]
        return jnp.sqrt((self.root**2).sum(axis=1))

    @property
    def margin(self) -> Float[Array, "coordinates *arms"]:
        """How far a mean is kept from 0 and 1. Before any sample, a spread can exceed 1."""
        return jnp.minimum(self.spread, 1) / 2

    @staticmethod
    def of_beta(heads: Values, tails: Values) -> "Gaussian":
        """The root of a Gamma variable is close to a Gaussian around √(shape - ¼)."""
        mean = (heads - 0.25) / (heads + tails - 0.5)
        return Gaussian(mean, (slope_at(mean) / 2 * lax.rsqrt(heads + tails))[:, None])

    @property
    def beta_shapes(self) -> tuple[Values, Values]:
        """The inverse of `of_beta`."""
        size = ratio(self.mean * (1 - self.mean), self.spread**2, 1e30)
        size = jnp.clip(size - 0.5, 1, 1e30)
        return self.mean * size + 0.25, (1 - self.mean) * size + 0.25

    def absorb(
        self,
        estimator: Shots,
        coordinate: Int[Array, ""],
        length: Scalar,
        shots: Scalar,
        share: Scalar,
    ) -> "Gaussian":
        """One arm's posterior after `shots` of this `length`, of which a `share` read 1.

        It is Kalman's update of the angle, with the readout's exact mean and covariance under the
        prior (Wang, Koh, Johnson and Cao, 2021). The other coordinates follow by their covariance.
        """
        mean, spread = pick(self.mean, coordinate), pick(self.spread, coordinate)
        phase, width = 2 * length * angle_of(mean), ratio(spread, slope_at(mean))
        contrast = estimator.intact(length) * jnp.exp(-2 * (length * width) ** 2)
        expected, signal = (
            (1 - contrast * cosine(phase)) / 2,
            contrast * length * sine(phase) * width,
        )
        scatter = jnp.maximum(expected * (1 - expected) - signal**2, 1e-6)
        gain = shots * signal / (shots * signal**2 + scatter)
        kept = jnp.sqrt(scatter / (shots * signal**2 + scatter))
        return self.turned(coordinate, width * gain * (share - expected), kept)

    def following(self, coordinate: Int[Array, ""]) -> Float[Array, " coordinates"]:
        """How far each of one arm's means follows a change in this one."""
        if self.root.shape[1] == 1:
            return one_hot(coordinate, self.mean.size).astype(float)
        row = pick(self.root.T, coordinate)
        return matvec(self.root, row) * ratio(1.0, (row**2).sum())

    def turned(self, coordinate: Int[Array, ""], turn: Scalar, kept: Scalar) -> "Gaussian":
        """One arm's, after this angle has moved by `turn` and `kept` a share of its spread."""
        mean, spread = pick(self.mean, coordinate), pick(self.spread, coordinate)
        moved = mean + shift_by(mean, turn)
        kept = kept * ratio(slope_at(moved), slope_at(mean), 1.0)
        if self.root.shape[1] == 1:
            hit = one_hot(coordinate, self.mean.size)
            return Gaussian(
                jnp.where(hit, moved, self.mean), self.root * jnp.where(hit, kept, 1.0)[:, None]
            )
        direction = pick(self.root.T, coordinate) * ratio(1.0, spread)
        along = matvec(self.root, direction)
        followed = Gaussian(
            self.mean + along * ratio(moved - mean, spread),
            self.root - (1 - kept) * along[:, None] * direction[None],
        )
        # At 0 or 1 a shot shows no slope, so a mean that was dragged there would stay for good.
        margin = followed.margin
        return followed._replace(mean=jnp.clip(followed.mean, margin, 1 - margin))


def slope_at(mean: Values) -> Values:
    """d mean / dθ."""
    return 2 * jnp.sqrt(jnp.maximum(mean * (1 - mean), 0.0))


def shift_by(mean: Values, turn: Values) -> Values:
    """sin²(θ + turn) - sin²θ, for a small turn."""
    return (slope_at(mean) * turn + (1 - 2 * mean) * turn**2) / (1 + turn**2)


def skewed(mean: Values, noise: Values, width: Scalar | float = 1.0) -> Values:
    """A draw around `mean`. The Gaussian is one of the angle, so near 0 and 1 it is skewed."""
    bend = ratio(1 - 2 * mean, 4 * mean * (1 - mean))
    return jnp.clip(mean + width * noise * (1 + bend * width * noise), 0, 1)


def tail_level(horizon: Scalar) -> Scalar:
    """-ln of the chance that a posterior may be wrong for good: a few in T."""
    return jnp.maximum(jnp.log(horizon) - 2, 1)


def safe_depth(horizon: Scalar) -> Scalar:
    """The most that a shot's length times its angle's spread may be.

    A posterior that slips by a fringe never recovers. At a depth c, about one in exp(0.46 / c²)
    does.
    """
    return jnp.sqrt(0.46 / tail_level(horizon))


def best_length(mean: Values, spread: Values, depth: Scalar, longest: Scalar) -> Values:
    """A long odd N whose nearest turning point is several spreads away.

    Near one, shots could not tell θ from its mirror image.
    """
    ideal, angle = depth * ratio(slope_at(mean), spread), angle_of(mean)
    shares = jnp.asarray(_SHARES, float).reshape(-1, *[1] * mean.ndim)
    lengths = odd_below(jnp.minimum(ideal, longest)[None] * shares)
    # Evenly spaced lengths can all fall on turning points. Such a shot would leave the posterior as
    # it is, and so be chosen for ever. This one lies about half a fringe from the first.
    steps = jnp.round(0.5 / jnp.maximum(_from_whole(angle * (4 / jnp.pi)), 0.5 / lengths[0]))
    lengths = jnp.concatenate([lengths, jnp.maximum(lengths[:1] - 2 * steps[None], 1)])
    clearance = _from_whole(lengths * angle[None] * (2 / jnp.pi)) / _CLEARANCE
    # Under a cap a shot is safe anywhere, but noise drowns it where it is flat.
    merit = lengths * jnp.minimum(clearance * jnp.minimum(ideal, longest)[None] / lengths, 1) ** 4
    return jnp.where(merit == merit.max(axis=0, keepdims=True), lengths, 1).max(axis=0)


def _from_whole(value: Values) -> Values:
    return jnp.abs(value - jnp.round(value))

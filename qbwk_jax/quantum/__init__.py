"""Oracles, amplitude estimation and Gibbs sampling. Everything here is simulated."""

from qbwk_jax.quantum.canonical import CanonicalQAE
from qbwk_jax.quantum.estimator import Estimate, QuantumEstimator
from qbwk_jax.quantum.gibbs import ClassicalGibbs, HintedGibbs, MultiGibbs, UniformGibbs
from qbwk_jax.quantum.lower_bound import least_queries
from qbwk_jax.quantum.oracle import Oracle
from qbwk_jax.quantum.preparation import Preparation
from qbwk_jax.quantum.shots import Shots
from qbwk_jax.quantum.statevector import outcome_law
from qbwk_jax.quantum.tapered import TaperedQAE
from qbwk_jax.quantum.thresholds import Thresholds
from qbwk_jax.quantum.vectors import Coordinatewise, Multivariate

__all__ = [
    "CanonicalQAE",
    "ClassicalGibbs",
    "Coordinatewise",
    "Estimate",
    "HintedGibbs",
    "MultiGibbs",
    "Multivariate",
    "Oracle",
    "Preparation",
    "QuantumEstimator",
    "Shots",
    "TaperedQAE",
    "Thresholds",
    "UniformGibbs",
    "least_queries",
    "outcome_law",
]

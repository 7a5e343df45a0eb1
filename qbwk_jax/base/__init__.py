"""Errors, limits, JAX's settings, and the base class of the library's objects."""

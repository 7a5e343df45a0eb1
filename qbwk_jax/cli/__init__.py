"""The `qbwk` command: a thin layer, which imports JAX only when a command runs."""

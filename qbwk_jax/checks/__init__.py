"""Checks that an extension keeps to its protocol, for its author to run."""

"""Policies that see each round's context."""

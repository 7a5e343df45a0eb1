"""Policies, and the confidence bounds and posteriors that they learn with."""

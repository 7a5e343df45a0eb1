"""The experiments that need long horizons, and so run in blocks."""

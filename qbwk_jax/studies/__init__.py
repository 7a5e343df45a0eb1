"""Questions that take many sweeps: which policy wins, from when, and what moves its regret."""

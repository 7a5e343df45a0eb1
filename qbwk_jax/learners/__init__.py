"""All that turns queries into bounds or posteriors, and decides when to query coherently."""

"""The protocol, and one rule for each algorithm. A rule chooses arms; its learner queries."""

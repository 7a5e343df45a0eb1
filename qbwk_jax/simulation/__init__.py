"""The environment, which alone holds the truth, and one run of a policy in it."""

"""Many runs: chunks, devices, workers and stored results."""

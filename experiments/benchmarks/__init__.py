"""Speed and memory. Run `python -m experiments benchmarks`."""

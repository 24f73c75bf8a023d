"""The five papers' experiments: `python -m benchmarks.papers [--quick] [PAPER...]`."""

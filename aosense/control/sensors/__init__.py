"""Ways to measure the beam. Each takes its own frames, and leaves every decision to the run."""

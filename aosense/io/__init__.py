"""Stacks, results, bench files and logs."""

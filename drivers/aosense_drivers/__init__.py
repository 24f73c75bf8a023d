"""Simulated and real devices, found through entry points."""

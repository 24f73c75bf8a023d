"""Procedures that measure the bench."""

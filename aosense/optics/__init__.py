"""Pupils, modal bases and propagation."""

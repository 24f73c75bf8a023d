"""The one closed run, and the checks that it makes of every sensor and corrector."""

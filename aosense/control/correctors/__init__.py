"""The one way to a mirror or a modulator: its channels, its limits and its safe state."""

"""The window that an operator keeps open."""

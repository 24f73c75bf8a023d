"""The control law: from a measured wavefront to the next command."""

"""A field of separate beads: each has its own place, focus and light, and all share one wavefront."""

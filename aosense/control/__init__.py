"""Device protocols, mirror limits, the bench and the loop."""

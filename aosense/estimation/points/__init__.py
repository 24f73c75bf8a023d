"""The sensor for a stack of one point of light."""

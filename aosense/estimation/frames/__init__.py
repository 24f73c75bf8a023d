"""From raw frames to a window round the spot, with its noise and its bad pixels."""

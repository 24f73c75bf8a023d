"""Whether a fit can be trusted, and what it says, in the units that users see."""

"""Phase diversity on an unknown object: a likelihood for the same model, priors and verdict."""

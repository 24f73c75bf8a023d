"""The parameters that explain the frames.

search: the one search, on any `Problem`. coarse: its guesses for a point. refine, descent: a local fit.
learning, evidence, features: which blocks a bench needs, and how wide their priors are.
ensemble: many stacks fitted together. stored: what one estimate hands on to the next.
"""

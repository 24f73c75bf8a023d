"""Stage 3: the parameters that explain the frames. `search` and `tracking` are the two ways in.

A search takes these steps:

capture: a descent on a coarse, plain bench, from a flat wavefront.
smooth: if that fits poorly, the beam's shape and the blur are fitted first, from several starts.
learning, evidence: every group is offered at once. The width of each prior is set where the frames are most
    probable (MacKay, Bayesian interpolation, 1992), and a group that adds no evidence is dropped.
features: matched filters propose a cut, a stop, vanes or a ghost, which no descent finds from zero.
valleys, rim: unless the fit is beyond doubt, restarts look for a better one. They begin from random
    wavefronts and from Gerchberg-Saxton's answer, which finds as many as COPR's and is quicker.

Of a long series, five planes are searched, and all are then fitted. The search is seeded, so the same frames
give the same result.
"""

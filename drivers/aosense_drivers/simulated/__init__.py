"""A simulated bench on poppy. It shares no code with the estimator's model of the optics."""

"""Calibrate a model from experiments, with the estimator's own collocation and solver."""

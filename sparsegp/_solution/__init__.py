"""The estimator's fit, and what is computed from it."""

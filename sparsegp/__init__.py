"""Gaussian process regression that says which inputs matter."""

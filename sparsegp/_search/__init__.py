"""Choosing the variables, the rank and the base kernel, on standardised data."""

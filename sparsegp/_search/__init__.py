"""Choosing the inputs, the rank and the base kernel: one loop of proposals, refits and one rule."""

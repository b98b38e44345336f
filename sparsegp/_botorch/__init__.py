"""The selection for an optimiser's surrogate: few rows, perhaps of known noise, and an answer every time."""

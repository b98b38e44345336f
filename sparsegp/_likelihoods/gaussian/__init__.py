"""The Gaussian likelihood, with its warp of y, its gross errors and the calibration of its intervals."""

"""What a candidate is, and its GPyTorch form."""

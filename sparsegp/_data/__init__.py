"""From the user's arrays to a standardised design, in blocks and across processes."""

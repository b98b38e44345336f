"""What the search fits its candidates to: rows of a table, or a user's own model."""

"""How y is shown to the search: which rows are set aside, and on what scale."""

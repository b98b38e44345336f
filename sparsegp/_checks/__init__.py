"""Refusing bad arguments, and work that cannot fit in memory, with an error that names the cause."""

"""The FSEG algorithm, on a flat parameter vector and any objective."""

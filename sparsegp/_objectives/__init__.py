"""Negative log likelihoods as functions of one flat parameter vector."""

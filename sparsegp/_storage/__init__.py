"""Saving and loading a fit."""

"""Solving a model on a sequence of baths, and smooth spectra from their levels."""

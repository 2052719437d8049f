"""Baths: their densities, their files, and the levels that stand in for them."""

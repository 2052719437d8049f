"""Baths as leads: what flows between them, in equilibrium and at a voltage."""

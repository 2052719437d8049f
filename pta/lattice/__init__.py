"""Infinite lattices: the grid of k-points, and what a solution says at each k."""

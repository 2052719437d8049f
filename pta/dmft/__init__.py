"""Dynamical mean-field theory: a lattice is a bath that depends on the impurity's own self-energy."""

from .lattices import Bethe, Lattice

__all__ = ["Bethe", "Lattice"]

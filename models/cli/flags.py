"""The flags that describe a model and a solver. Each has the name of its Python argument."""

from __future__ import annotations

from typing import NamedTuple

# The names of models.impurity, which --help must not wait to import.
METHODS = "hia, phia, aaa, paaa, placroix, blacroix, placroix2, placroix2s"
CATALOGUE = ("dots", "hubbard", "hund", "kondo", "lattices", "superconductor")
BATHS = {
    "lorentzian": ("strength", "width", "cutoff", "bias"),
    "semicircle": ("weight", "half_width"),
    "flat": ("weight", "half_width"),
    "bethe": ("half_width", "filling"),
}


class Flag(NamedTuple):
    kind: type
    help: str


TEMPERATURE = {"T": Flag(float, "the temperature (required)")}
MODEL = {
    "U": Flag(float, "the interaction (required)"),
    "eps_d": Flag(float, "the impurity's level (default: -U/2)"),
    "mu": Flag(float, "the chemical potential (default: 0)"),
    "field": Flag(float, "a field on the impurity, which lowers the level of spin up (default: 0)"),
}
BATH = {
    "strength": Flag(float, "lorentzian: the height of the density (default: 0.1)"),
    "width": Flag(float, "lorentzian: its half-width (default: 1)"),
    "cutoff": Flag(float, "lorentzian: the band's edge (default: 5)"),
    "bias": Flag(float, "lorentzian: the peak is at -bias for spin up and at +bias for spin down (default: 0)"),
    "weight": Flag(float, "semicircle, flat: the sum of V^2"),
    "half_width": Flag(float, "semicircle, flat, bethe: the band's edge"),
    "filling": Flag(float, "bethe, --dos: adjust mu until a site holds this many electrons"),
}
TABLE = ("convention", "columns", "scale", "zero", "max_bytes")  # of a bath from a file
PROJECTIVE = {
    "accuracy": Flag(float, "refine the bath or the k-grid until the averages are this good"),
    "levels": Flag(int, "fix the number of bath levels instead"),
    "grid": Flag(str, "where those levels lie: gauss (default) or linear"),
    "kpoints": Flag(int, "on a lattice, fix the number of k-points in each direction instead"),
    "floor": Flag(float, "the smooth floor that keeps I positive (default: it follows from I)"),
    "tolerance": Flag(float, "the change of the averages at which the iteration ends"),
    "mixing": Flag(float, "the weight of Anderson mixing"),
    "depth": Flag(int, "the steps that Anderson mixing remembers"),
    "max_steps": Flag(int, "the limit on the iteration's steps"),
}
SPECTRUM = {"spectrum_levels": Flag(int, "the number of bath levels for the spectrum")}
NRG = {
    "Lambda": Flag(float, "the ratio of the logarithmic grid"),
    "kept": Flag(int, "the states kept after each step"),
    "grids": Flag(int, "the number of interleaved grids"),
}
LIMITS = {
    "max_memory": Flag(float, "refuse a solve that needs more bytes than this (default: 8e9)"),
    "max_rounds": Flag(int, "the limit on the rounds of a lattice's DMFT loop (default: 200, and 60 with nrg)"),
}

# What --over takes with any model, and with the Anderson model.
SOLVER = TEMPERATURE | {"method": Flag(str, "")} | PROJECTIVE
SWEPT = MODEL | BATH | SOLVER | NRG

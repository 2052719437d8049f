"""Dense Jordan-Wigner matrices and reference tables, which owe nothing to the code under test."""

import csv
from functools import reduce
from pathlib import Path

import numpy as np


def annihilators(count):
    lower, string = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])
    return [reduce(np.kron, [string] * n + [lower] + [np.eye(2)] * (count - n - 1)) for n in range(count)]


def spin_matrices(size):
    """By the name of the component, with m = S first."""
    m = np.arange(float(size), -size - 0.5, -1)
    plus = np.diag(np.sqrt(float(size * (size + 1)) - m[1:] * (m[1:] + 1)), 1)
    return {"plus": plus, "minus": plus.T, "x": (plus + plus.T) / 2, "y": (plus - plus.T) / 2j, "z": np.diag(m)}


def dag(matrix):
    return matrix.conj().T


def thermal_state(H, T):
    energies, vectors = np.linalg.eigh(H)
    weights = np.exp(-(energies - energies[0]) / T)
    return (vectors * weights / weights.sum()) @ dag(vectors)


def read(path):
    def cell(text):
        try:
            return float(text)
        except ValueError:
            return text or None

    with open(path, newline="", encoding="utf-8") as file:
        return [{key: cell(text) for key, text in row.items()} for row in csv.DictReader(file)]


def table(name):
    return read(Path(__file__).parent / "data" / f"{name}.csv")


def lehmann(H, A, B, T, z):
    """<<A; B†>> at the frequencies z."""
    energies, vectors = np.linalg.eigh(H)
    weights = np.exp(-(energies - energies[0]) / T)
    a, b = (dag(vectors) @ X @ vectors for X in (A, B))
    residues = (weights[:, None] + weights) * a * b.conj() / weights.sum()
    return np.array([(residues / (x + energies[:, None] - energies)).sum() for x in z])


def free_fermions(h, T, z):
    """<c†_i c_j> and <<c_i; c†_j>>(z) of H = Σ h_ij c†_i c_j, with z last."""
    energies, vectors = np.linalg.eigh(h)
    density = (vectors / (1 + np.exp(energies / T))) @ dag(vectors)
    return density.T, np.stack([np.linalg.inv(x * np.eye(len(h)) - h) for x in z], axis=-1)

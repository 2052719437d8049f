"""Orbitals between leads as a model, and Landauer's formulas for them without interaction, in plain numpy."""

import numpy as np
import scipy.integrate
from scipy.special import expit

import pta
from opalg import Sum, fermions, indices, tensors

(d, c), k, (eps, V) = fermions("d c"), indices("k", over="bath"), tensors("eps V", real=True)


def network(h, contacts, leads, more=0, basis=None):
    """Spinless orbitals with the matrix h. The lead a couples to Σ_m contacts[a][m] d_m."""
    H = more + sum(x * d[m].dag() * d[n] for (m, n), x in np.ndenumerate(np.array(h, dtype=object)))
    for a, contact in enumerate(contacts):
        hop = V[k, a] * c[k, a].dag() * sum(x * d[m] for m, x in enumerate(contact))
        H += Sum(eps[k, a] * c[k, a].dag() * c[k, a] + hop + hop.dag(), k)
    singles = [*(d[m] for m in range(len(h))), *(c[k, a] for a in range(len(contacts)))]
    bases = {"free": basis(singles) if basis else singles}
    return pta.Model(H, bases, {"n": d[0].dag() * d[0]}, {"leads": (eps, V)}, {"leads": leads})


def semicircle(lead, omega):
    return 2 * lead.weight / (omega + np.sqrt(omega - lead.half_width + 0j) * np.sqrt(omega + lead.half_width + 0j))


def scattering(h, contacts, leads, omega):
    """|S|², from the lead of the column into that of the row, for leads that are semicircles."""
    t, own = np.array(contacts), np.array([semicircle(lead, omega) for lead in leads])
    G = np.linalg.inv(omega * np.eye(len(h)) - h - t.conj().T * own @ t)
    root = np.sqrt(abs(2 * own.imag))
    return abs(np.eye(len(t)) - 1j * root[:, None] * (t @ G @ t.conj().T) * root) ** 2


def integral(function, lo, hi, points=()):
    points = [x for x in points if lo < x < hi]
    return scipy.integrate.quad(function, lo, hi, points=points, epsabs=1e-13, epsrel=1e-10, limit=500)[0]


def fermi(omega, T, potential=0):
    return expit((potential - omega) / T)

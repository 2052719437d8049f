"""Free energies, critical temperatures, and the ranking of phases."""

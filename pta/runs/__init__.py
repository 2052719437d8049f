"""Many points: sweeps, their journal and their workers."""

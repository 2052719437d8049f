"""From a derivation's record and values to a stable fixed point."""

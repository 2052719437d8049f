"""What a fixed point says: averages, Green's functions and doubts."""

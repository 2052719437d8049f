"""Expressions to and from other forms: plain data, and OpenFermion's operators."""

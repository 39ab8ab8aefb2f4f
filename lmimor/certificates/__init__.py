"""Proofs of error bounds, and their checks without a solver."""

"""Norms, peaks, responses, weights and bands."""

"""Norms, peaks, distances and responses."""

"""Proofs for large sparse models, with no dense matrix of their size."""

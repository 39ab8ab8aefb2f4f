"""Hierarchical matrices, whose off-diagonal blocks have low rank."""

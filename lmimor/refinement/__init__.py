"""Lowering the true H∞ error of a reduced model, whatever made it."""

"""Arithmetic beyond plain double precision: with rigorous radii, or with twice the digits."""

"""Substitutes for a model that a method cannot take as it is."""

"""Reduction of models whose dense A is distributed or compressed."""

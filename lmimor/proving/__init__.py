"""Proofs and checks of a bound, on the models as they are stored."""

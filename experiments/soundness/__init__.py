"""The search for a false bound."""

from experiments.soundness.search import FAULTS, main, measure, report

__all__ = ["FAULTS", "main", "measure", "report"]

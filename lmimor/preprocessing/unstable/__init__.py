"""Treatments of unstable poles: each runs a method on a stable substitute for the model."""

"""State-space models of transfer functions."""

"""Methods that interpolate the transfer function."""

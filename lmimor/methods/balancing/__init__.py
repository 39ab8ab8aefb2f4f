"""Methods that start from the ordinary Gramians."""

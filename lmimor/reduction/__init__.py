"""The steps of a reduction that are the same for every method."""

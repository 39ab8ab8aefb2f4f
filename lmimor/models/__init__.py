"""The kinds of model that a user passes: interconnections, blocks, and other libraries' models."""

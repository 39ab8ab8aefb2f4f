"""Whatever a user passes: interconnections, blocks, and models of other libraries."""

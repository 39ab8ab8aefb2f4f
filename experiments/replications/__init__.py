"""The tables and figures of published papers, computed again."""

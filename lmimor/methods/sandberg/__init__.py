"""Truncation with Gramians from linear matrix inequalities."""

"""Matrices that are spread over MPI ranks."""

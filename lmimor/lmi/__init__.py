"""The Gramian inequalities and their solvers."""

"""An LMI as explicit cones: one for each dense layer, or for each clique if it is sparse.

A sparse matrix with a chordal pattern is semidefinite exactly when it is a sum of semidefinite
matrices on its cliques. Splitting here, not in the solver, keeps memory linear in the size of a
network: a solver would first be handed all n² entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix, slices
from lmimor.lmi.program import Program
from lmimor.lmi.solvers.chordal import clique_tree


@dataclass(frozen=True)
class Cone:
    """The matrix on `rows` of M whose flattened entries are matrix @ x + constant + t · identity.

    The vector x holds the program's parameters, and then those that pass entries between cliques.
    `parent` is the cone's parent in the tree of cliques, or -1 at a root.
    """

    rows: Array
    matrix: Matrix
    constant: Array
    identity: Array
    parent: int


def split_into_cones(program: Program) -> list[Cone]:
    layers = range(len(program.inequality.layers()))
    return [cone for layer in layers for cone in _cones_of(program, layer)]


def _cones_of(program: Program, layer: int) -> list[Cone]:
    size, count = program.inequality.size, program.count
    i, j, column, value = _entries(program, layer)
    sizes = list(program.blocks) * (size // sum(program.blocks)) if program.is_sparse else [size]
    owner = np.repeat(np.arange(len(sizes)), sizes)
    edges = np.divmod(np.unique(owner[i] * len(sizes) + owner[j]), len(sizes))
    tree = clique_tree(len(sizes), zip(*(nodes.tolist() for nodes in edges), strict=True))
    members = [np.arange(span.start, span.stop) for span in slices(sizes)]
    cliques = [np.concatenate([members[node] for node in nodes]) for nodes in tree.cliques]
    rank, home = np.array(tree.rank)[owner], np.array(tree.home)[owner]
    parts = [(np.where(rank[i] <= rank[j], home[i], home[j]), i, j, column, value)]
    total = count + 2
    for first, second in tree.links:
        shared = np.intersect1d(cliques[first], cliques[second])
        a, b = (shared[index] for index in np.triu_indices(len(shared)))
        for side, sign in ((first, 1.0), (second, -1.0)):
            columns = total + np.arange(len(a))
            parts.append((np.full(len(a), side), a, b, columns, np.full(len(a), sign)))
        total += len(a)
    clique, i, j, column, value = (np.concatenate(part) for part in zip(*parts, strict=True))
    order = np.argsort(clique, kind="stable")
    spans = slices(np.bincount(clique, minlength=len(cliques)).tolist())
    # The constant and the identity move to the first columns, where they are cheap to cut off.
    column = np.where(
        column < count, column + 2, np.where(column < count + 2, column - count, column)
    )
    numbers = np.cumsum([len(rows) > 0 for rows in cliques]) - 1
    parents = {child: int(numbers[parent]) for child, parent in tree.links}
    cones = []
    for index, (rows, span) in enumerate(zip(cliques, spans, strict=True)):
        if len(rows):
            mine = order[span]
            a, b = np.searchsorted(rows, i[mine]), np.searchsorted(rows, j[mine])
            places = np.concatenate([a * len(rows) + b, b * len(rows) + a])
            entries = (np.tile(value[mine], 2), (places, np.tile(column[mine], 2)))
            matrix = sp.csr_array(entries, shape=(len(rows) ** 2, total))
            constant, identity = matrix[:, :2].toarray().T
            cones.append(Cone(rows, matrix[:, 2:], constant, identity, parents.get(index, -1)))
    return cones


def join_duals(cones: Sequence[Cone], duals: Sequence[Array], size: int) -> Matrix:
    """The sparse dual matrix whose blocks on the cliques are the cones' duals, averaged."""
    i = np.concatenate([np.repeat(cone.rows, len(cone.rows)) for cone in cones])
    j = np.concatenate([np.tile(cone.rows, len(cone.rows)) for cone in cones])
    _, place, copies = np.unique(i * size + j, return_inverse=True, return_counts=True)
    values = np.concatenate([np.ravel(dual + dual.T) / 2 for dual in duals]) / copies[place]
    return sp.csr_array((values, (i, j)), shape=(size, size))


def _entries(program: Program, layer: int) -> tuple[Array, ...]:
    """(i, j, column, value) of a matrix that gives M when added to its transpose.

    Columns number the parameters; the two after them hold the constant and the identity.
    """
    inequality, count = program.inequality.layers()[layer], program.count
    constant = program.constant if program.constant.ndim == 2 else program.constant[layer]
    factors = [sp.csc_array(factor) for factor in inequality.factors]
    parts = []
    for unknown, left, right, weight in inequality.terms:
        k, m, parameter, coefficient = program.patterns[unknown].entries()
        i, j, entry, value = _outer_products(factors[left][:, k], factors[right][:, m])
        column = program.span(unknown, layer).start + parameter[entry]
        parts.append((i, j, column, weight * coefficient[entry] * value))
    for column, matrix in ((count, constant), (count + 1, sp.eye_array(inequality.size))):
        fixed = sp.coo_array(matrix)
        parts.append((fixed.row, fixed.col, np.full(fixed.nnz, column), fixed.data / 2))
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def _outer_products(U: Matrix, V: Matrix) -> tuple[Array, ...]:
    """(i, j, c, U[i, c] V[j, c]) for all stored entries of two matrices in compressed columns."""
    widths = np.diff(V.indptr).astype(np.int64)
    counts = np.diff(U.indptr) * widths
    column = np.repeat(np.arange(len(counts)), counts)
    offset = np.arange(len(column)) - (np.cumsum(counts) - counts)[column]
    u, v = np.divmod(offset, widths[column])
    u, v = u + U.indptr[column], v + V.indptr[column]
    return U.indices[u], V.indices[v], column, U.data[u] * V.data[v]

"""The two bases that made a reduced model, confirmed on the models that the user holds."""

from collections.abc import Sequence

import numpy as np

from lmimor.arrays import Array, Matrix, block_diagonal, dense, largest_entry, read_only
from lmimor.models.interconnection import Model, parts_of
from lmimor.models.partition import Partitioned
from lmimor.systems.realization import Basis, solve_regular
from lmimor.systems.system import System

# The share of the products' size by which a reduced matrix may differ from the projected one.
_AGREES = 1e-9


def projection_between(
    whole: Partitioned, reduced: Model, bases: Sequence[Basis | None]
) -> Basis | None:
    """The blocks' `bases` as one pair, or None if the reduced model is not their projection.

    Later steps, such as tuning or the way back from a substitute, may have changed either model.
    """
    pairs = list(zip(parts_of(whole.model), parts_of(reduced), strict=True))
    bases = bases[: len(whole.blocks)]  # any others are those of weights
    if len(bases) != len(whole.blocks):
        return None
    if len(bases) > len(pairs):
        full = (X or (np.eye(n), np.eye(n)) for X, n in zip(bases, whole.blocks, strict=True))
        bases = [Basis(*map(block_diagonal, zip(*full, strict=True)))]
    found = [_confirmed(*pair, basis) for pair, basis in zip(pairs, bases, strict=True)]
    if any(basis is None for basis in found):
        return None
    return Basis(*(read_only(block_diagonal(X)) for X in zip(*filter(None, found), strict=True)))


def _confirmed(G: System, Gr: System, basis: Basis | None) -> Basis | None:
    if Gr is G:
        return Basis(np.eye(G.order), np.eye(G.order))
    if basis is None or basis.left.shape != (G.order, Gr.order) or Gr.E is not None:
        return None
    (left, right), identity = basis, np.eye(Gr.order)
    if G.E is not None and not _is_product(identity, left.T, G.E, right):
        if not _is_product(identity, left.T, right):
            return None
        if (solved := solve_regular(dense(G.E).T, left)) is None:  # it was one of E⁻¹A
            return None
        left = solved
    products = ((Gr.A, left.T, G.A, right), (Gr.B, left.T, G.B), (Gr.C, G.C, right))
    agrees = np.array_equal(G.D, Gr.D) and all(_is_product(*each) for each in products)
    return Basis(left, right) if agrees else None


def _is_product(matrix: Array, first: Array, *others: Matrix) -> bool:
    product, size = first, np.abs(first)
    for factor in others:
        product, size = product @ factor, size @ abs(factor)
    return largest_entry(matrix - product) <= _AGREES * largest_entry(size)

"""The Schur complement of a primal-dual step, assembled from its Kronecker structure."""

from collections import defaultdict
from contextlib import nullcontext
from dataclasses import replace
from itertools import combinations_with_replacement, product

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, dense
from lmimor.lmi.inequality import Inequality
from lmimor.lmi.program import Program
from lmimor.resources import blas_threads

# Entries of the temporary products, chosen to stay in cache.
_BATCH_ENTRIES = 2**16
# Relative additions to the diagonal, tried in turn when rounding makes the matrix indefinite.
SHIFTS = (0.0, 1e-14, 1e-12, 1e-9)
_THREADED_UNKNOWNS = 1200
# From here on, single precision saves more than the refinement of its solutions costs.
_SINGLE_UNKNOWNS, _SINGLE_SHIFT = 800, 1e-6

FactorPair = tuple[int, int]


class SchurComplement:
    """H[a, b] = ⟨L(Eₐ), L(E_b)⟩, where L is the scaled linear part and E are the basis matrices.

    Every term of L is U X V' + V X U', so row a of H is read off a short sum of outer products of
    rows of the small matrices U'U, U'V and V'V. That takes O(n⁴) work in all, against O(n⁶) for
    the factorization. One buffer holds H and then its factor, and only one triangle is touched.
    A large H starts in single precision, in the first half of the same buffer.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._double = np.zeros((program.count, program.count))
        self._buffer: Array = self._double
        if program.count >= _SINGLE_UNKNOWNS:
            halves = self._double.reshape(-1).view(np.float32)
            self._buffer = halves[: self._double.size].reshape(self._double.shape)
        self._shift = 0
        self._products = {
            names: _kronecker_products(program.inequality, *names)
            for names in combinations_with_replacement(program.patterns, 2)
        }

    @property
    def is_rough(self) -> bool:
        """Whether the factor has only single precision, and so serves only as a preconditioner."""
        return self._buffer is not self._double

    def use_double_precision(self) -> None:
        self._buffer = self._double

    def factor(self, scaled: Inequality, rows: Array | None = None) -> bool:
        """Assemble H, with any scaled linear `rows`, and factor it. False if it is not definite."""
        if self.is_rough:
            with np.errstate(all="ignore"):  # an overflow fails the factorization or the refinement
                self._assemble(scaled, rows)
                self._buffer.flat[:: len(self._buffer) + 1] *= 1 + _SINGLE_SHIFT
            if self._cholesky():
                return True
            self.use_double_precision()
        H = self._buffer
        for self._shift in range(self._shift, len(SHIFTS)):  # noqa: B020  (later ones are worse)
            self._assemble(scaled, rows)
            H.flat[:: len(H) + 1] *= 1 + SHIFTS[self._shift]
            if self._cholesky():
                return True
        return False

    def solve(self, right: Array) -> Array:
        # Two matrix-vector solves read the factor once each; dpotrs would repack it.
        lower = self._buffer.T
        trsv = la.blas.strsv if self.is_rough else la.blas.dtrsv
        return np.asarray(trsv(lower, trsv(lower, right, lower=1), lower=1, trans=1), float)

    def _cholesky(self) -> bool:
        lower = self._buffer.T
        potrf = la.lapack.spotrf if self.is_rough else la.lapack.dpotrf
        with blas_threads(len(lower)) if len(lower) >= _THREADED_UNKNOWNS else nullcontext():
            return bool(potrf(lower, lower=1, clean=0, overwrite_a=1)[1] == 0)

    def _assemble(self, scaled: Inequality, rows: Array | None) -> None:
        program, layers = self._program, scaled.layers()
        count, order = len(scaled.factors), scaled.factors[0].shape[-1]
        if len(layers) > 1 or rows is not None:  # some blocks are zero, and hold the last factor
            self._buffer[:] = 0
        # Layers that share two unknowns add up in one block.
        blocks: dict[tuple[str, str, int, int], list[tuple[Array, Array]]] = defaultdict(list)
        for index, layer in enumerate(layers):
            stacked = np.hstack(layer.factors)
            gram = (stacked.T @ stacked).reshape(count, order, count, order)
            for (down, across), (first, second, weights) in self._products.items():
                G = gram[first[:, 0], :, first[:, 1]] * weights[:, None, None]
                starts = program.span(down, index).start, program.span(across, index).start
                blocks[down, across, *starts].append((G, gram[second[:, 0], :, second[:, 1]]))
        for (down, across, top, left), pairs in blocks.items():
            G, K = (
                np.concatenate(X).swapaxes(0, 1).astype(self._buffer.dtype, order="C")
                for X in zip(*pairs, strict=True)
            )
            self._fill(down, across, self._buffer[top:, left:], G, K)
        for name, pattern in program.patterns.items():
            if pattern.tied is not None:
                index = program.spans[name].stop - 1
                image = scaled.linear_part(program.values(np.eye(1, program.count, index)[0]))
                column = program.gradient(scaled.adjoint(image))
                self._buffer[:index, index] = column[:index]
                self._buffer[index, index:] = column[index:]
        if rows is not None:
            syrk = la.blas.ssyrk if self.is_rough else la.blas.dsyrk
            syrk(1.0, rows.T, beta=1.0, c=self._buffer.T, lower=1, overwrite_c=1)

    def _fill(self, row_name: str, column_name: str, block: Array, G: Array, K: Array) -> None:
        """H[(i, j), (k, l)] = Σₜ G[i, t, k] K[j, t, l] + G[j, t, k] K[i, t, l]."""
        program = self._program
        down, across = program.patterns[row_name], program.patterns[column_name]
        order, width = across.size, len(across.rows)
        pairs = np.column_stack([down.rows, down.columns])
        step = max(4, _BATCH_ENTRIES // order**2)
        for start in range(0, len(pairs), step):
            batch = pairs[start : start + step]
            first = start if row_name == column_name else 0
            corner = across.rows[first]
            left = G[batch, :, corner:].reshape(len(batch), -1, order - corner)
            right = K[batch[:, ::-1], :, corner:].reshape(left.shape)
            products = (left.swapaxes(1, 2) @ right).reshape(len(batch), -1)
            wanted = (across.rows[first:] - corner) * (order - corner) + across.columns[first:]
            block[start : start + len(batch), first:width] = products.take(wanted - corner, axis=1)


class WholeSystem:
    """The Newton system of a program as dense cones: one for each layer of its inequality.

    Linear constraints lie on the diagonals of further layers, which ones fill up.
    """

    def __init__(self, program: Program) -> None:
        self._program = replace(program, inequality=program.inequality.mapped(dense))
        self._schur = SchurComplement(self._program)
        self._scaled = self._program.inequality
        size, self._layers = self._scaled.size, len(self._scaled.layers())
        self._rows: Array = program.linear.rows if program.linear else np.zeros((0, program.count))
        offsets = program.linear.offsets if program.linear else np.zeros(0)
        self._offsets = np.append(offsets, np.ones(-len(offsets) % size)).reshape(-1, size)
        self._scaling = np.zeros((0, size, size))
        self.count, self.shape = program.count, (self._layers + len(self._offsets), size)
        self._fixed = program.linear.fixed if program.linear else np.zeros((0, program.count))
        self.use_double_precision = self._schur.use_double_precision

    @property
    def is_rough(self) -> bool:
        return self._schur.is_rough

    def scale(self, scaling: Array) -> Array:
        own, self._scaling = scaling[: self._layers], scaling[self._layers :]
        self._scaled = self._program.inequality.mapped(self._of_inequality(own).__matmul__)
        return self._with_rows(own @ self._program.constant @ own.mT, self._offsets)

    def apply(self, x: Array) -> Array:
        image = np.asarray(self._scaled.linear_part(self._program.values(x)))
        return self._with_rows(image if image.ndim > 2 else image[None], self._rows @ x)

    def adjoint(self, Z: Array) -> Array:
        total = self._program.gradient(self._scaled.adjoint(self._of_inequality(Z)))
        if not len(self._rows):
            return total
        diagonals = (self._scaling * (Z[self._layers :] @ self._scaling)).sum(axis=1)
        return np.asarray(total + diagonals.ravel()[: len(self._rows)] @ self._rows)

    def is_refuted_by(self, Z: Array, largest: float) -> bool:
        return self._program.is_refuted_by(self._of_inequality(Z), largest)

    def factor(self) -> bool:
        sizes = (self._scaling**2).sum(axis=1).ravel()[: len(self._rows), None]
        if not len(self._fixed):
            return self._schur.factor(self._scaled, sizes * self._rows if len(sizes) else None)
        # Curvature along the fixed directions changes no step, and keeps H definite.
        size = np.mean([np.vdot(U, U) / U.shape[-1] for U in self._scaled.factors])
        if not self._schur.factor(
            self._scaled, np.vstack([sizes * self._rows, size * self._fixed])
        ):
            return False
        solved = np.array([self._schur.solve(row) for row in self._fixed])
        self._multipliers = np.linalg.lstsq(self._fixed @ solved.T, solved)[0]
        return True

    def solve(self, right: Array) -> Array:
        """The Newton step, among those that keep the equalities."""
        if not len(self._fixed):
            return self._schur.solve(right)
        step = self._schur.solve(right - self._multipliers @ right @ self._fixed)
        return np.asarray(step - self._fixed @ step @ self._fixed)

    def _of_inequality(self, stack: Array) -> Array:
        return stack[: self._layers] if self._program.inequality.source.ndim > 2 else stack[0]

    def _with_rows(self, layers: Array, diagonals: Array) -> Array:
        if not len(self._rows):
            return layers
        diagonals = np.pad(diagonals.ravel(), (0, self._offsets.size - diagonals.size))
        scaled = self._scaling * diagonals.reshape(len(self._offsets), 1, -1)
        return np.concatenate([layers, scaled @ self._scaling.mT])


def _kronecker_products(
    inequality: Inequality, row_name: str, column_name: str
) -> tuple[Array, Array, Array]:
    """The factor pairs of each G and K in the block of two unknowns, and their weights."""
    weights: dict[tuple[FactorPair, FactorPair], float] = defaultdict(float)
    for s, t in product(inequality.terms, repeat=2):
        if (s.unknown, t.unknown) == (row_name, column_name):
            for (a, b), (c, d) in product(
                ((s.left, s.right), (s.right, s.left)), ((t.left, t.right), (t.right, t.left))
            ):
                weights[(a, c), (b, d)] += 2 * s.weight * t.weight
    pairs = np.array(list(weights))
    return pairs[:, 0], pairs[:, 1], np.array(list(weights.values()))

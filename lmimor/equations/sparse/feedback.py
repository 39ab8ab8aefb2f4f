"""A large pencil under a low-rank feedback, which is never added to the sparse matrix."""

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.sparse.pencil import PencilOperators, SingularPencilError, Solve

# A solve is refined if the correction cancels all but this part of the open loop's solution.
_CANCELLED = 1e-2
_REFINEMENTS = 3


class FeedbackPencil(PencilOperators):
    """(A - B K, E), solved with factorizations of the open loop by Sherman-Morrison-Woodbury."""

    is_symmetric = False

    def __init__(self, open_loop: PencilOperators, B: Array, K: Array) -> None:
        self._open_loop, self._B, self._K = open_loop, B, K
        self.order = open_loop.order

    def apply(self, a: complex, e: complex, X: Array, transpose: bool = False) -> Array:
        product = self._open_loop.apply(a, e, X, transpose)
        left, right = self._feedback(transpose)
        return np.asarray(product - left @ (a * (right @ X))) if a else product

    def factor(self, a: complex, e: complex) -> Solve:
        if not a:
            return self._open_loop.factor(a, e)
        if np.imag(a) == np.imag(e) == 0:
            a, e = float(np.real(a)), float(np.real(e))
        try:
            inner, is_nudged = self._open_loop.factor(a, e), False
        except SingularPencilError:
            # A pole of the open loop, such as an integrator's, need not be one of the closed loop.
            mass = la.norm(self._open_loop.apply(0, 1, self._B))
            rate = la.norm(self._B) * la.norm(self._K @ self._B) / (mass or 1.0)
            nudge = np.sqrt(EPS) * (abs(e) or abs(a) * rate)
            inner, is_nudged = self._open_loop.factor(a, e - nudge), True

        def correction(transpose: bool) -> Array:
            left, right = self._feedback(transpose)
            Z = a * inner(left, transpose)
            try:
                return np.asarray(Z @ np.linalg.inv(np.eye(len(right)) - right @ Z))
            except np.linalg.LinAlgError:
                raise SingularPencilError(
                    f"({a:.6g}) (A - BK) + ({e:.6g}) E is singular."
                ) from None

        corrections = {transpose: correction(transpose) for transpose in (False, True)}

        def woodbury(X: Array, transpose: bool) -> tuple[Array, bool]:
            Y = inner(X, transpose)
            result = Y + corrections[transpose] @ (self._feedback(transpose)[1] @ Y)
            return result, bool(np.linalg.norm(result) < _CANCELLED * np.linalg.norm(Y))

        def solve(X: Array, transpose: bool = False) -> Array:
            result, has_cancelled = woodbury(X, transpose)
            for _ in range(_REFINEMENTS if has_cancelled or is_nudged else 0):
                step = woodbury(X - self.apply(a, e, result, transpose), transpose)[0]
                result = result + step
                if np.linalg.norm(step) <= np.sqrt(EPS) * np.linalg.norm(result):
                    break
            return result

        return solve

    def _feedback(self, transpose: bool) -> tuple[Array, Array]:
        return (self._K.T, self._B.T) if transpose else (self._B, self._K)


class TransposedPencil(PencilOperators):
    """(A', E'), on which a regulator's equation is the filter's."""

    def __init__(self, pencil: PencilOperators) -> None:
        self._pencil = pencil
        self.order, self.is_symmetric = pencil.order, pencil.is_symmetric

    def apply(self, a: complex, e: complex, X: Array, transpose: bool = False) -> Array:
        return self._pencil.apply(a, e, X, not transpose)

    def factor(self, a: complex, e: complex) -> Solve:
        solve = self._pencil.factor(a, e)
        return lambda X, transpose: solve(X, not transpose)

"""The subspace-accelerated dominant pole algorithm, for several inputs and outputs."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry
from lmimor.equations.schur import boundary_distance
from lmimor.equations.sparse.eigenspaces import factor_near, pole_range
from lmimor.equations.sparse.pencil import PencilOperators
from lmimor.resources import require_memory

# A search space of more columns restarts from its most dominant Ritz vectors.
_LARGEST_SPACE, _RESTART_SPACE = 80, 40
# A Ritz value is refined once Newton's steps move it by less than this share of its damping,
# or after this many of them.
_SETTLED, _NEWTON_STEPS = 1e-2, 5
_FAILURES = 8
_FACTORIZATIONS, _SOLVES = 5, 8
_CONVERGED = 1e-9
_NEGLIGIBLE = 1e-12


class Mode(NamedTuple):
    """The real term C (sI - A)⁻¹ B of a pole or a conjugate pair, and its ‖residue‖ / distance."""

    A: Array
    B: Array
    C: Array
    dominance: float


class _Triple(NamedTuple):
    """(A - pole E) right = 0 and left' (A - pole E) = 0, with columns for vectors."""

    pole: complex
    left: Array
    right: Array


class DominantPoleSearch:
    """Finds the poles of C (sE - A)⁻¹ B one after another, roughly the most dominant first.

    Newton's method for 1 / σmax(G(s)) = 0 solves with sE - A and its transpose. Its solutions span
    two search spaces, whose most dominant Ritz value is the next s. A pole that has settled is
    refined by inverse iteration, and its term is removed from B and C.

    Attributes:
        stalled: Whether the search ended with poles left that it could not resolve.
    """

    def __init__(
        self, pencil: PencilOperators, B: Array, C: Array, discrete: bool, singular: bool
    ) -> None:
        self._pencil, self._discrete, self._singular = pencil, discrete, singular
        self._B, self._C = B, C
        self._sizes = largest_entry(B), largest_entry(C)
        self._slow, self._fast = pole_range(pencil, discrete)
        empty = np.zeros((pencil.order, 0))
        # Each pair is (right, left), so that it can be indexed by `transpose`.
        self._spaces, self._found = [empty, empty], [empty, empty]
        self._gain = 0.0
        self.stalled = self._ended = False

    def next_mode(self) -> Mode | None:
        """Another pole's term, or None if there is none left or the search has stalled."""
        order, count = self._found[0].shape
        columns = 6 * _LARGEST_SPACE + 4 * count
        require_memory(8.0 * order * columns, "The search for poles", "Ask for a lower order.")
        if self._ended or count == order or not self._has_input_and_output():
            return None
        for failures in range(_FAILURES):
            if (failures == 1 or self._spaces[0].shape[1] < 4) and not self._seed():
                break
            guess = self._settle(failures)
            triple = None if guess is None else self._refine(guess)
            if triple is not None:
                return self._deflate(triple)
        else:
            self.stalled = True
        self._ended = True
        return None

    def _has_input_and_output(self) -> bool:
        pairs = zip((self._B, self._C), self._sizes, strict=True)
        return all(largest_entry(matrix) > 8 * EPS * size for matrix, size in pairs)

    def _seed(self) -> bool:
        """Expand at frequencies across the spectrum, and tell whether any gain is left there."""
        count = int(np.clip(2 * np.log10(self._fast / self._slow), 4, 12))
        # Off the boundary, so that no sharp resonance outweighs the others.
        points = np.geomspace(self._slow, self._fast, count) * (0.1 + 1j)
        gain = max(self._expand((2 + s) / (2 - s) if self._discrete else s) for s in points)
        self._gain = max(self._gain, gain)
        return gain > _NEGLIGIBLE * self._gain

    def _expand(self, point: complex) -> float:
        """Add the directions of the largest gain at `point` to the spaces, and return that gain."""
        solve, _ = factor_near(self._pencil, point, 1e-7 * self._scale(point))
        X, Y = solve(self._B, False), solve(self._C.T, True)
        for _ in range(2 * self._singular):  # removes the infinite eigenvalues, up to index 2
            X = solve(self._pencil.apply(0, self._scale(point), X), False)
            Y = solve(self._pencil.apply(0, self._scale(point), Y, True), True)
        U, gains, Vh = la.svd(self._C @ X)
        new = X @ Vh[:1].conj().T, Y @ U[:, :1].conj()
        spans = [self._without_found(_parts(x), bool(side)) for side, x in enumerate(new)]
        for _ in range(2):  # the second pass restores what cancellation lost in the first
            pairs = zip(self._spaces, spans, strict=True)
            spans = _bases([span - old @ (old.T @ span) for old, span in pairs])
        self._spaces = [np.hstack(pair) for pair in zip(self._spaces, spans, strict=True)]
        return float(gains[0])

    def _set_spaces(self, spans: list[Array]) -> None:
        self._spaces = _bases([self._without_found(X, bool(side)) for side, X in enumerate(spans)])

    def _without_found(self, X: Array, transpose: bool) -> Array:
        own, other = self._found[transpose], self._found[not transpose]
        return np.asarray(X - own @ (other.T @ self._pencil.apply(0, 1, X, transpose)))

    def _ritz(self) -> list[_Triple]:
        """The projected model's poles, most dominant first, with vectors in the spaces' bases."""
        V, W = self._spaces
        if not V.shape[1]:
            return []
        A, E = W.T @ self._pencil.apply(1, 0, V), W.T @ self._pencil.apply(0, 1, V)
        with np.errstate(all="ignore"):
            decomposition: Any = la.eig(A / self._fast, E, left=True)
            poles, left, right = decomposition
            poles, left = poles * self._fast, left.conj()
            residues = np.linalg.norm(self._C @ V @ right, axis=0)
            residues *= np.linalg.norm(self._B.T @ W @ left, axis=0)
            scores = residues / np.abs(np.sum(left * (E @ right), axis=0)) / self._distance(poles)
        usable = np.isfinite(poles) & np.isfinite(scores) & (poles.imag >= 0)
        ranked = [i for i in np.argsort(-scores) if usable[i]]
        return [_Triple(complex(poles[i]), left[:, [i]], right[:, [i]]) for i in ranked]

    def _settle(self, skipped: int) -> _Triple | None:
        """Newton's steps towards the most dominant pole after the first `skipped`."""
        previous = np.inf + 0j
        for step in range(_NEWTON_STEPS + 1):
            ritz = self._ritz()
            if not ritz:
                return None
            V, W = self._spaces
            pole, left, right = ritz[skipped % len(ritz)]
            if V.shape[1] > _LARGEST_SPACE:
                best = ritz[: _RESTART_SPACE // 2]
                rights, lefts = [each.right for each in best], [each.left for each in best]
                self._set_spaces(
                    [V @ np.hstack([*map(_parts, rights)]), W @ np.hstack([*map(_parts, lefts)])]
                )
            if step == _NEWTON_STEPS or abs(pole - previous) <= _SETTLED * self._distance(pole):
                break
            self._expand(pole)
            previous = pole
        return _Triple(pole, W @ left, V @ right)

    def _refine(self, guess: _Triple) -> _Triple | None:
        """Two-sided inverse iteration, shifted anew to the Rayleigh quotient if it is slow."""
        (pole, y, x), pencil, overlap = guess, self._pencil, 0j
        for _ in range(_FACTORIZATIONS):
            if abs(pole.imag) <= 1e-7 * self._scale(pole):
                pole, y, x = pole.real, _parts(y)[:, :1], _parts(x)[:, :1]
            # Not the pole itself: rounding would turn the vectors within a repeated pole's space.
            solve, shift = factor_near(pencil, pole, 1e-5 * self._scale(pole))
            for _ in range(_SOLVES):
                source = pencil.apply(0, 1, x)
                right = self._without_found(solve(source, False), False)
                left = self._without_found(solve(pencil.apply(0, 1, y, True), True), True)
                product = (left.T @ pencil.apply(0, 1, right)).item()
                if not 0 < abs(product) < np.inf:
                    return None
                pole = shift - (left.T @ source).item() / product
                lengths = np.linalg.norm(left), np.linalg.norm(right)
                left, right = left / lengths[0], right / lengths[1]
                change = max(_angle(x, right), _angle(y, left))
                # At a defective pole the vectors converge too, but y' E x goes on falling.
                previous, overlap = overlap, product / lengths[0] / lengths[1]
                x, y = right, left
                if change <= _CONVERGED and abs(abs(previous / overlap) - 1) <= 1e-6:
                    if np.iscomplexobj(x) and abs(pole.imag) <= 1e-7 * self._scale(pole):
                        break
                    defective = _is_defective(y, pencil.apply(0, 1, x))
                    return None if defective else _Triple(pole, y / overlap, x)
        return None

    def _deflate(self, triple: _Triple) -> Mode:
        pole, y, x = triple
        residue = np.linalg.norm(self._C @ x) * np.linalg.norm(y.T @ self._B)
        if np.iscomplexobj(x):
            A = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
            x, y = np.hstack([x.real, x.imag]), 2 * np.hstack([y.real, -y.imag])
        else:
            A = np.array([[pole.real]])
        mode = Mode(A, y.T @ self._B, self._C @ x, float(residue / self._distance(pole)))
        self._B = self._B - self._pencil.apply(0, 1, x) @ mode.B
        self._C = self._C - mode.C @ self._pencil.apply(0, 1, y, True).T
        self._found = [np.hstack([self._found[0], x]), np.hstack([self._found[1], y])]
        self._set_spaces(self._spaces)
        return mode

    def _scale(self, point: complex) -> float:
        return abs(point - self._discrete) + self._slow

    def _distance(self, poles: Any) -> Any:
        return np.abs(boundary_distance(np.asarray(poles), self._discrete)) + EPS * self._fast


def _bases(spans: list[Array]) -> list[Array]:
    """Orthonormal bases of equal size, for columns whose length was about 1 before projection."""
    factors = [la.qr(span, mode="economic", pivoting=True) for span in spans]
    rank = min(int(np.sum(np.abs(np.diag(R)) > 1e-11)) for _, R, _ in factors)
    return [Q[:, :rank] for Q, _, _ in factors]


def _is_defective(left: Array, image: Array) -> bool:
    """Whether left' image, which divides the residue, is mostly rounding."""
    terms, lengths = left * image, np.linalg.norm(left) * np.linalg.norm(image)
    return bool(abs(terms.sum()) <= 1e-7 * np.abs(terms).sum() + 1e-10 * lengths)


def _parts(x: Array) -> Array:
    """Real columns that span a vector of length 1 and its conjugate, the longer first."""
    x = x / (largest_entry(x) or 1.0)
    x = x * np.exp(-0.5j * np.angle(np.sum(x * x))) / (np.linalg.norm(x) or 1.0)
    return np.hstack([x.real, x.imag])


def _angle(old: Array, new: Array) -> float:
    """The sine of the angle between two vectors, of which `new` has length 1."""
    return float(np.linalg.norm(old - new * np.vdot(new, old)) / np.linalg.norm(old))

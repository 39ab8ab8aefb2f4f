"""Transfer functions of stored floats in exact arithmetic, and their peaks, without lmimor.

Discrete models are mapped by z = (1 + s) / (1 - s), so stability and gains are always those of the
imaginary axis.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.linalg as la
from flint import acb, acb_poly, arb, ctx, fmpq, fmpq_mat, fmpq_poly, fmpz_poly

from lmimor import Interconnection
from lmimor.arrays import dense
from lmimor.models.interconnection import Model

S, ONE = fmpq_poly([0, 1]), fmpq_poly([1])
# Above this degree roots are not isolated. Only models with real poles are that large here.
_SMALL_DEGREE = 40
_FEW_SIGNALS = 3
_BITS = 256

Gain = Callable[[float], float]


def exact(number: float) -> fmpq:
    return fmpq(*float(number).as_integer_ratio())


def polynomials(rows: Sequence[Sequence[fmpq_poly]]) -> np.ndarray:
    """As a matrix. NumPy would unpack each polynomial into its coefficients."""
    matrix = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(matrix.shape):
        matrix[i, j] = rows[i][j]
    return matrix


def _each(function: Callable[[fmpq_poly], fmpq_poly], matrix: np.ndarray) -> np.ndarray:
    return polynomials([[function(entry) for entry in row] for row in matrix])


@dataclass(frozen=True)
class Transfer:
    """A matrix of polynomials over one `denominator`, whose roots are all the model's poles."""

    numerator: np.ndarray
    denominator: fmpq_poly

    @classmethod
    def of(cls, model: Model, alpha: float | None = None) -> "Transfer":
        """G, or with `alpha` G(s + α) or G(αz)."""
        G = _in_own_variable(model)
        if model.dt:
            return G.at((1 + S) * exact(alpha or 1), 1 - S)
        return G.at(S + exact(alpha), ONE) if alpha else G

    @property
    def degree(self) -> int:
        return max(entry.degree() for entry in (self.denominator, *self.numerator.flat))

    def at(self, top: fmpq_poly, bottom: fmpq_poly) -> "Transfer":
        """G(top / bottom)."""
        terms = [top**k * bottom ** (self.degree - k) for k in range(self.degree + 1)]

        def mapped(polynomial: fmpq_poly) -> fmpq_poly:
            return sum((c * terms[k] for k, c in enumerate(polynomial.coeffs())), 0 * ONE)

        return Transfer(_each(mapped, self.numerator), mapped(self.denominator))

    def __sub__(self, other: "Transfer") -> "Transfer":
        first = _each(lambda entry: entry * other.denominator, self.numerator)
        second = _each(lambda entry: entry * self.denominator, other.numerator)
        return Transfer(first - second, self.denominator * other.denominator)

    def __matmul__(self, other: "Transfer") -> "Transfer":
        return Transfer(self.numerator @ other.numerator, self.denominator * other.denominator)

    def cancelled(self) -> "Transfer":
        """Without the poles that every entry cancels exactly."""
        common = reduce(fmpq_poly.gcd, self.numerator.flat, self.denominator)
        numerator = _each(lambda entry: entry // common, self.numerator)
        return Transfer(numerator, self.denominator // common)

    @cached_property
    def is_stable(self) -> bool:
        """Whether it is proper, and passes Routh's test."""
        if self.denominator.degree() < self.degree:
            return False
        coefficients = self.denominator.coeffs()[::-1]
        upper, lower = coefficients[::2], coefficients[1::2]
        while lower:
            if upper[0] * lower[0] <= 0:
                return False
            ratio, padded = upper[0] / lower[0], [*lower[1:], 0]
            upper, lower = lower, [a - ratio * b for a, b in zip(upper[1:], padded, strict=False)]
        return True

    @cached_property
    def poles(self) -> list[complex]:
        """To full precision; for a large degree, only real numbers that span their range."""
        if self.denominator.degree() > _SMALL_DEGREE:
            c = self.denominator.coeffs()
            return [complex(-float(c[0] / c[1])), complex(-float(c[-2] / c[-1]))]
        return [complex(root) for root, _ in self.denominator.numer().complex_roots()]

    @cached_property
    def _balls(self) -> dict[int, list[acb_poly]]:
        return {}

    def response(self, frequency: float) -> np.ndarray:
        """G(iω), each entry rounded once. It is infinite at a pole."""
        point, bits = acb(0, frequency), _BITS + 2 * self.denominator.degree()
        for _ in range(4):
            with ctx.workprec(bits):
                if bits not in self._balls:
                    entries = (self.denominator, *self.numerator.flat)
                    self._balls[bits] = [acb_poly(entry) for entry in entries]
                bottom, *tops = (entry(point) for entry in self._balls[bits])
                values = [top / bottom for top in tops]
            if all(value.rel_accuracy_bits() > 60 or value.rad() < 1e-300 for value in values):
                return np.array([complex(value) for value in values]).reshape(self.numerator.shape)
            bits *= 3
        return np.full(self.numerator.shape, np.inf)

    def gain(self, frequency: float) -> float:
        return largest_singular_value(self.response(frequency))

    def frequency_above(self, level: float) -> float | None:
        """A frequency at which det(level² I - G*G) < 0, if there is any, decided exactly.

        The gain exceeds the level there. Models of many states or signals are not searched.
        """
        if self.degree > _SMALL_DEGREE or min(self.numerator.shape) > _FEW_SIGNALS:
            return None
        N, d = self.numerator, self.denominator
        N = N.T if N.shape[1] > N.shape[0] else N
        gap = -(_each(mirrored, N).T @ N)
        for k in range(len(gap)):
            gap[k, k] += exact(level) ** 2 * d * mirrored(d)
        square = _negative_point(in_squared_frequency(_determinant(gap)))
        return None if square is None else float(arb(square).sqrt())


def mirrored(polynomial: fmpq_poly) -> fmpq_poly:
    return polynomial(-S)


def in_squared_frequency(even: fmpq_poly) -> fmpz_poly:
    """A positive multiple of p(iω), as a polynomial in ω²."""
    return fmpz_poly([(-1) ** k * c for k, c in enumerate(even.numer().coeffs()[::2])])


def largest_singular_value(matrix: np.ndarray) -> float:
    if min(matrix.shape) == 1 or not np.isfinite(matrix).all():
        return math.hypot(*map(abs, matrix.flat))
    return float(np.linalg.svd(matrix, compute_uv=False)[0])


def peak(gain: Gain, poles: Sequence[complex]) -> float:
    """The largest gain on a grid that resolves each pole, with its highest summits refined."""
    sizes = [abs(pole) for pole in poles if pole] or [1.0]
    low, high = min(sizes) / 30, max(sizes) * 30
    points = [0.0, low / 1e3, high * 1e3, high * 1e9]
    points += np.geomspace(low, high, int(5 * math.log10(high / low))).tolist()
    for pole in poles:
        if pole.imag > abs(pole.real):
            points += [abs(pole.imag + k * pole.real) for k in (-4, -1.5, -0.6, 0, 0.6, 1.5, 4)]
    grid = sorted(set(points))
    gains = [gain(frequency) for frequency in grid]
    best = max(gains)
    summits = [k for k in range(1, len(grid) - 1) if gains[k - 1] <= gains[k] >= gains[k + 1]]
    for k in sorted(summits, key=gains.__getitem__)[-4:]:
        if 0.7 * best < gains[k] < math.inf:
            best = max(best, _summit(gain, grid[k - 1], grid[k], grid[k + 1], gains[k]))
    return best


def _summit(gain: Gain, left: float, middle: float, right: float, best: float) -> float:
    """Golden-section search."""
    for _ in range(26):
        far = right if right - middle > middle - left else left
        trial = middle + 0.382 * (far - middle)
        if (value := gain(trial)) > best:
            (left, right), middle, best = sorted((middle, far)), trial, value
        elif trial > middle:
            right = trial
        else:
            left = trial
    return best


def _determinant(matrix: np.ndarray) -> fmpq_poly:
    if len(matrix) == 1:
        return matrix[0, 0]
    minors = (_determinant(np.delete(matrix[1:], k, axis=1)) for k in range(len(matrix)))
    return sum(((-1) ** k * matrix[0, k] * minor for k, minor in enumerate(minors)), 0 * ONE)


def _negative_point(polynomial: fmpz_poly) -> fmpq | None:
    """An x > 0 at which the polynomial is negative, by Descartes' rule of signs and bisection.

    Each piece is p((a x + b) / (c x + d)) with the denominator cleared, for all x > 0.
    """
    degree, shift = polynomial.degree(), fmpz_poly([1, 1])
    pieces = [(polynomial.coeffs(), 1, 0, 0, 1)]
    for _ in range(5000):  # only a root that touches zero without crossing never ends
        if not pieces:
            break
        coefficients, a, b, c, d = pieces.pop(0)
        if all(each >= 0 for each in coefficients):
            continue
        # Split at the size of a root that a negative coefficient suggests, to cross decades fast.
        used = [k for k, each in enumerate(coefficients) if each]
        middle = next(k for k in used if coefficients[k] < 0)
        first = max((k for k in used if k < middle), default=middle)
        last = min((k for k in used if k > middle), default=middle)
        bits = coefficients[first].bit_length() - coefficients[last].bit_length()
        power = round(bits / max(last - first, 1))
        power += 3 * ((last == middle) - (first == middle))
        up, down = 2 ** max(power, 0), 2 ** max(-power, 0)
        coefficients = [each * up**k * down ** (degree - k) for k, each in enumerate(coefficients)]
        a, b, c, d = a * up, b * down, c * up, d * down
        if sum(coefficients) < 0:
            return fmpq(a + b, c + d)
        coefficients += [0] * (degree + 1 - len(coefficients))
        pieces.append((fmpz_poly(coefficients)(shift).coeffs(), a, a + b, c, c + d))
        pieces.append((fmpz_poly(coefficients[::-1])(shift).coeffs(), b, a + b, d, c + d))
    return None


def _matrix(array: np.ndarray) -> fmpq_mat:
    array = dense(array)
    return fmpq_mat(*array.shape, [exact(entry) for entry in array.flat])


def _in_own_variable(model: Model) -> Transfer:
    if isinstance(model, Interconnection):
        blocks = ([dense(getattr(part, name)) for part in model.subsystems] for name in "ABCD")
        A, B, C, D = (_matrix(la.block_diag(*each)) for each in blocks)
        K, H, F = map(_matrix, (model.coupling, model.inputs, model.outputs))
        loop = (_matrix(np.eye(D.nrows())) - D * K).inv()
        C, D = loop * C, loop * D * H
        return _standard(A + B * K * C, B * (H + K * D), F * C, F * D)
    A, B, C, D = map(_matrix, (model.A, model.B, model.C, model.D))
    if model.E is None or not model.order:
        return _standard(A, B, C, D)
    E = _matrix(model.E)
    if E.det():
        return _standard(E.solve(A), E.solve(B), C, D)
    # With M = (σE - A)⁻¹E and λ = 1 / (σ - s), (sE - A)⁻¹ = (I + M (λI - M)⁻¹)(σE - A)⁻¹.
    sigma = next(k for k in range(1, model.order + 2) if (k * E - A).det())
    M, B = (sigma * E - A).solve(E), (sigma * E - A).solve(B)
    return _standard(M, B, C * M, D + C * B).at(ONE, sigma - S)


def _standard(A: fmpq_mat, B: fmpq_mat, C: fmpq_mat, D: fmpq_mat) -> Transfer:
    """The numerator is the polynomial part of det(sI - A) (D + CB / s + CAB / s² + …)."""
    order, markov = A.nrows(), [D]
    denominator = A.charpoly() if order else ONE
    for _ in range(order):
        markov.append(C * B)
        B = A * B

    def entry(i: int, j: int) -> fmpq_poly:
        return (fmpq_poly([each[i, j] for each in markov[::-1]]) * denominator).right_shift(order)

    rows = [[entry(i, j) for j in range(D.ncols())] for i in range(D.nrows())]
    return Transfer(polynomials(rows), denominator)

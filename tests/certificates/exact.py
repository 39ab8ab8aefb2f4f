"""Judges that make no rounding error that matters: fractions, and 400-bit balls."""

from fractions import Fraction

import flint
import numpy as np
import scipy.linalg as la

import lmimor
from lmimor.arrays import dense
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import error_enclosure
from lmimor.models.partition import Partitioned


def enclosed(original, reduced, *norm, **details):
    models = map(Partitioned.of, (original, reduced))
    return error_enclosure(Claim(*models, *norm, **details))


def static(D, dt=0):
    p, m = np.shape(D)
    return lmimor.System(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), D, dt=dt)


def ladder(capacitances, port):
    n = len(capacitances)
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    return lmimor.System(A, np.eye(n)[port], np.eye(n)[port], E=np.diag(capacitances))


def fractions(matrix):
    return np.vectorize(Fraction, otypes=[object])(dense(matrix))


def middle(ball):
    return fractions(ball.high) + fractions(ball.low)


def contains(ball, matrix):
    assert ball.shape == matrix.shape
    return bool(np.all(abs(matrix - middle(ball)) <= fractions(ball.radius)))


def solved(matrix, right):
    """Gauss-Jordan elimination in fractions."""
    n, work = len(matrix), np.hstack([matrix, right])
    for k in range(n):
        pivot = k + np.flatnonzero(work[k:, k])[0]
        work[[k, pivot]] = work[[pivot, k]]
        work[k] = work[k] / work[k, k]
        others = np.arange(n) != k
        work[others] -= np.outer(work[others, k], work[k])
    return work[:, n:]


def is_positive_definite(matrix):
    while len(matrix):
        if matrix[0, 0] <= 0:
            return False
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0]
    return True


def error_at(original, reduced, frequency):
    """At s = i frequency, or at z = (1 + s) / (1 - s)."""
    with flint.ctx.workprec(400):
        s = flint.acb(0, float(frequency))
        point = (1 + s) / (1 - s) if original.dt else s
        error = _response(original, point) - _response(reduced, point)
        return la.norm([[complex(entry) for entry in row] for row in error.tolist()], 2)


def true_error(original, reduced):
    """The largest error met on a grid and in refining its three highest points: a lower bound."""
    poles = np.concatenate([la.eigvals(G.A, G.E) for G in (original, reduced) if G.order])
    poles = poles[np.isfinite(poles)]
    if original.dt:
        poles = (poles - 1) / (poles + 1)
    sizes = np.abs(poles[poles != 0])
    spread = np.geomspace(sizes.min() / 1e3, sizes.max() * 1e3, 100)
    grid = np.unique(np.concatenate([[0], np.abs(poles.imag), spread]))
    gains = [error_at(original, reduced, each) for each in grid]
    peak = max(gains)
    for top in np.argsort(gains)[-3:]:
        centre, best = grid[top], gains[top]
        step = np.abs(grid[max(top - 2, 0) : top + 3] - centre).max()
        for _ in range(14):
            step /= 2
            trials = [(error_at(original, reduced, w), w) for w in (centre - step, centre + step)]
            best, centre = max([(best, centre), *trials])
        peak = max(peak, best)
    return peak


def _response(system, point):
    E = np.eye(system.order) if system.E is None else system.E
    if not system.order:
        return flint.acb_mat(system.D.tolist())
    E, A, B, C, D = (flint.acb_mat(M.tolist()) for M in (E, system.A, system.B, system.C, system.D))
    return C * (E * point - A).solve(B) + D

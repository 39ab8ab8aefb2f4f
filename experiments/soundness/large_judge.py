"""What ball arithmetic says of a reduction of a large banded model, without lmimor's numerics.

Loops are closed in balls. The error is enclosed at a few frequencies, so a fault that is reported
is proven. Floats only suggest the frequencies.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from flint import acb, acb_mat, arb, ctx

import lmimor
from experiments.reporting import Row
from experiments.soundness.exact import Transfer
from experiments.soundness.models import Case
from lmimor.arrays import dense
from lmimor.models.interconnection import Model

_BITS = 400
# It stands for an infinite frequency.
_FAR = 1e40
_SUMMITS = 2
# Up to this order a model is treated as dense, and its stability is decided exactly.
_SMALL = 16


class Value(NamedTuple):
    """At one point: the response, and det(sE - A) of the closed loop times a constant."""

    response: acb_mat
    characteristic: acb


def _balls(matrix: np.ndarray) -> acb_mat:
    return acb_mat(*matrix.shape, dense(matrix).ravel().tolist())


def _mass(G: lmimor.System) -> np.ndarray:
    return np.eye(G.order) if G.E is None else dense(G.E)


def _banded_solve(G: lmimor.System, point: acb) -> tuple[acb_mat, acb]:
    """(sE - A)⁻¹ B and det(sE - A), by elimination that visits no zero."""
    A, E, n = dense(G.A), _mass(G), G.order
    rows: list[dict[int, acb]] = [{} for _ in range(n)]
    down, across = np.nonzero((A != 0) | (E != 0))
    for i, j in zip(down.tolist(), across.tolist(), strict=True):
        rows[i][j] = point * float(E[i, j]) - float(A[i, j])
    X = [[acb(entry) for entry in row] for row in dense(G.B).tolist()]
    band, pivots = int((down - across).max()), []
    for k, row in enumerate(rows):
        pivots.append(pivot := row.pop(k))
        for i in range(k + 1, min(n, k + band + 1)):
            if k in (below := rows[i]):
                ratio = below.pop(k) / pivot
                for j, entry in row.items():
                    below[j] = below.get(j, 0) - ratio * entry
                X[i] = [x - ratio * y for x, y in zip(X[i], X[k], strict=True)]
    for k in reversed(range(n)):
        X[k] = [
            (x - sum(entry * X[j][column] for j, entry in rows[k].items())) / pivots[k]
            for column, x in enumerate(X[k])
        ]
    return acb_mat(X), math.prod(pivots)


def value_at(model: Model, point: acb) -> Value:
    if isinstance(model, lmimor.System):
        if model.order > _SMALL:
            X, determinant = _banded_solve(model, point)
        else:
            pencil = _balls(_mass(model)) * point - _balls(model.A)
            X, determinant = pencil.solve(_balls(model.B), nonstop=True), pencil.det()
        return Value(_balls(model.C) * X + _balls(model.D), determinant)
    K, H, F = map(_balls, (model.coupling, model.inputs, model.outputs))
    G, top, left, determinant = acb_mat(K.ncols(), K.nrows()), 0, 0, acb(1)
    for part in model.subsystems:
        block, factor = value_at(part, point)
        for i, j in np.ndindex(part.D.shape):
            G[top + i, left + j] = block[i, j]
        top, left, determinant = top + part.n_outputs, left + part.n_inputs, determinant * factor
    loop = _balls(np.eye(G.nrows())) - G * K
    response = F * loop.solve(G * H, nonstop=True)
    if model.direct is not None:
        response += _balls(model.direct)
    return Value(response, determinant * loop.det())


def _point(frequency: float, discrete: bool, alpha: float | None) -> acb:
    """On the boundary of the norm. The circle is z = (1 + iω) / (1 - iω)."""
    s = acb(0, frequency)
    return (1 + s) / (1 - s) * (alpha or 1) if discrete else s + (alpha or 0)


def is_proven_unstable(model: Model, alpha: float | None = None) -> bool:
    """Exactly for a small model. A large one must have an odd number of real unstable poles.

    The large families lose stability through one real pole.
    """
    if model.order <= _SMALL:
        return not Transfer.of(model, alpha).is_stable
    with ctx.workprec(_BITS):
        ends = _point(0, bool(model.dt), alpha), acb(_FAR)
        return math.prod(value_at(model, end).characteristic for end in ends).real <= 0


def _float_response(model: Model, alpha: float | None) -> Callable[[np.ndarray], np.ndarray]:
    """The response as a function of frequencies, from poles and residues."""
    G = lmimor.as_system(model)
    A, B = (np.linalg.solve(_mass(G), dense(M)) for M in (G.A, G.B))
    if G.dt:  # in z - 1, which loses nothing to fast sampling
        A, B = A / (alpha or 1) - np.eye(G.order), B / (alpha or 1)
    else:
        A = A - (alpha or 0) * np.eye(G.order)
    poles, V = np.linalg.eig(A)
    residues = (dense(G.C) @ V)[0] * np.linalg.solve(V, B)[:, 0]

    def response(frequencies: np.ndarray) -> np.ndarray:
        s = 1j * frequencies[:, None]
        return (residues / ((2 * s / (1 - s) if G.dt else s) - poles)).sum(axis=1) + G.D[0, 0]

    return response


def _suspects(model: Model, reduced: Model, alpha: float | None) -> list[float]:
    """Both ends of the frequency axis, and the highest summits of the error between them."""
    first, second = _float_response(model, alpha), _float_response(reduced, alpha)
    grid, found = np.geomspace(1e-14, 1e12, 1500), [0.0, _FAR]
    gains = abs(first(grid) - second(grid))
    summits = 1 + np.flatnonzero((gains[1:-1] > gains[:-2]) & (gains[1:-1] >= gains[2:]))
    # A summit no higher than the ends is rounding, or of no interest.
    summits = summits[gains[summits] > max(gains[0], gains[-1]) * (1 + 1e-9)]
    for k in summits[np.argsort(-gains[summits])[:_SUMMITS]]:
        near = np.linspace(grid[k - 1], grid[k + 1], 200)
        found.append(float(near[np.argmax(abs(first(near) - second(near)))]))
    return found


def least_error(model: Model, reduced: Model, alpha: float | None = None) -> arb:
    """A lower bound on the largest gain of the error, or NaN if the balls were too wide."""
    gains = []
    with ctx.workprec(_BITS):
        for frequency in _suspects(model, reduced, alpha):
            point = _point(frequency, bool(model.dt), alpha)
            gain = abs((value_at(model, point).response - value_at(reduced, point).response)[0, 0])
            if not gain.rad() < 1e-30 * (1 + gain.mid()):
                return arb("nan")
            gains.append(gain.lower())
    return max(gains)


def judge(task: Case, result: lmimor.Reduction) -> Row:
    """The faults of a certified result, and the error that shows them."""
    if not result.certified or result.model is task.model:
        return {"faults": []}
    alpha, bound = result.alpha if result.norm == "hinf-alpha" else None, result.bound
    if result.certificate is not None and result.certificate.substitute is None:
        bound = min(bound, result.certificate.bound)
    models = (task.model, result.model)
    if result.norm != "linf" and any(is_proven_unstable(model, alpha) for model in models):
        return {"faults": ["false bound"], "bound": bound, "error": "inf"}
    error = least_error(*models, alpha)
    if error.is_nan():
        return {"faults": ["not judged"], "bound": bound}
    return {
        "faults": [] if error <= bound else ["false bound"],
        "bound": bound,
        "error": float(error),
    }

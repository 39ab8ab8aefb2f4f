"""Finding a storage function that proves a bound on a model's gain.

The model is balanced until its output is no longer a small difference, and its peak is measured in
those states. A Riccati equation at a level just above the peak then gives the storage function.
A large model whose modes cancel little needs neither: see `modal`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry, scaled, symmetric_part
from lmimor.certificates.error_system import fits, require_fit
from lmimor.certificates.inequality import Storage, check_gain
from lmimor.errors import CertificateError
from lmimor.lmi.definite import has_cholesky
from lmimor.measures.coordinates import Coordinates, Midpoint
from lmimor.measures.error_balancing import BREAKDOWNS, Balanced, balanced_states
from lmimor.measures.peak.search import rough_peak, searched_peak
from lmimor.models.ball_system import BallSystem
from lmimor.progress import expect, report, stage
from lmimor.proving.modal import MOST_INPUTS, Modes
from lmimor.resources import blas_threads

__all__ = ["PROOF_SLACK", "GainProof", "fits", "prove_gain"]

# How far above the peak a proof is tried, as a share of it.
SLACKS = (1e-3, 1.9e-3, 5e-3, 1e-2, 5e-2, 0.25, 1.0, 9.0, 999.0)
PROOF_SLACK = SLACKS[0]
# Times the cube of the order, roughly what a proof takes on one core.
_PROOF_SECONDS = 2e-8
_TIGHT_SLACKS = (1e-11, 1e-8, 8e-7, 1e-5)
_LEAST_SLACK = 1e-10
# How strictly the Riccati inequality is asked to hold, as a share of the slack.
_MARGINS = (5e-2, 1e-3, 1e-5)
_CHEAP_PENCIL = 40
# The least bound stated, far enough from underflow for the check.
_LEAST_BOUND = 1e-290
# The search begins in other states if it fails, or ends this many times above the peak.
_LOOSE = 1.02
_Start = Callable[[BallSystem], Coordinates]
_STARTS: tuple[_Start, ...] = (
    Coordinates.of,
    Coordinates.as_given,
    lambda system: Coordinates.of(system).rotated(),
)
_CHEAP_RETRY = 300
# From this order on, the way through the modes is the faster.
_MODAL_ORDER = 200
# A balanced state hardly matters below this share of the margin.
_WEAK = 1e-7


class GainProof(NamedTuple):
    """A bound, the storage function that proves it, and the peak gain as it was measured."""

    bound: float
    storage: Storage
    peak: float


def prove_gain(system: BallSystem, *, stable: bool, at_most: float | None = None) -> GainProof:
    """A bound on the peak gain that `check_gain` has accepted, if possible 0.1% above the peak.

    Args:
        stable: Prove stability too. Otherwise poles may lie on either side of the boundary.
        at_most: A bound that would do. It is returned if it can be proven, and otherwise the
            least one that can.

    Raises:
        CertificateError: If no bound can be proven.
        ProblemTooLargeError: At once, unless the system `fits`.
    """
    require_fit(system.order, system.signals)
    expect(
        _PROOF_SECONDS * system.order**3,
        f"Proving the bound on {system.order:,} states",
        "When reducing, certify=False skips the proof and gives an estimate.",
    )
    wanted = float(at_most) if at_most is not None and 0 < at_most < np.inf else 0.0
    with stage("proving the bound"), blas_threads(system.order), np.errstate(all="ignore"):
        best, refusal = None, None
        for start in _STARTS[: 3 if system.order <= _CHEAP_RETRY else 2]:
            try:
                proof = _first_proof(system, start, stable, wanted)
            except CertificateError as failure:
                proof, refusal = None, refusal or failure
            if proof is not None and (best is None or proof.bound < best.bound):
                best = proof
            if best is not None and not _is_loose(system, best, wanted):
                break
            report("trying other coordinates")
    if best is not None:
        return best
    if refusal is not None:
        raise refusal
    raise CertificateError(
        "No bound on the error could be proven: a pole lies on the stability boundary or too near "
        "it, or the models are too ill-conditioned for double precision. Split off integrators "
        "and undamped modes, or give the models in better coordinates, such as modal ones."
    )


def _first_proof(
    system: BallSystem, start: _Start, stable: bool, wanted: float
) -> GainProof | None:
    for level in dict.fromkeys([wanted, 0.0]):
        try:
            for proof in _candidates(system, start, stable, level):
                report(f"checking a bound of {proof.bound:.6g}")
                with suppress(CertificateError):
                    check_gain(system, proof.storage, proof.bound, stable=stable)
                    return proof
        except CertificateError:
            raise
        except BREAKDOWNS:
            continue
    return None


def _is_loose(system: BallSystem, proof: GainProof, wanted: float) -> bool:
    """Whether the bound is far above the peak, and above the rounding in the model's entries."""
    if not system.order or proof.bound <= max(_LOOSE * proof.peak, wanted, 2 * _LEAST_BOUND):
        return False
    with suppress(*BREAKDOWNS):
        return proof.bound > EPS * math.prod(Coordinates.as_given(system).model.reach)
    return True


def _candidates(
    system: BallSystem, start: _Start, stable: bool, wanted: float
) -> Iterator[GainProof]:
    """Proofs to check: of `wanted` unless that is 0, and then of ever wider bounds."""
    if not system.order:
        peak = float(la.norm(system.D.high, 2)) if system.D.high.size else 0.0
        blur = system.signals * largest_entry(system.D.radius)
        empty = Storage(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))
        for level in (wanted, *(max(peak + blur, _LEAST_BOUND) * (1 + s) for s in SLACKS)):
            yield GainProof(level, empty, peak)
        return
    coordinates = start(system)
    if stable and system.order >= _MODAL_ORDER and 0 < system.D.shape[1] <= MOST_INPUTS:
        with suppress(*BREAKDOWNS):
            yield from _modal_proofs(coordinates, wanted)
    search, *coarser = (
        replace(each, least=max(each.least, _LEAST_BOUND))
        for each in reversed(balanced_states(coordinates, stable, wanted))
    )
    if wanted > search.peak * (1 + _LEAST_SLACK):
        yield from _proofs(search, wanted)
    if wanted > 10 * search.peak:  # these states may be too coarse for a bound near the peak
        return
    # A classical bound often equals the error, and should then rise as little as possible.
    tight = abs(wanted - search.peak) < SLACKS[0] * search.peak
    for slack in (*_TIGHT_SLACKS, *SLACKS) if tight else SLACKS:
        for _ in range(4):
            before = search.peak
            yield from _proofs(search, max(before, search.least, wanted * tight) * (1 + slack))
            if search.peak <= before * (1 + max(slack / 10, 1e-9)):
                break
    # Earlier states resolve less, but their transformation has magnified the radii less.
    for each in coarser:
        for widening in (2, 100):
            for proof in _proofs(each, widening * max(each.peak, each.least)):
                yield proof._replace(peak=search.peak)


def _modal_proofs(coordinates: Coordinates, wanted: float) -> Iterator[GainProof]:
    """A proof without balancing, where the modes cancel little."""
    model = coordinates.model
    if model.pivot is not None or not np.all(model.poles.real < 0):
        return
    modes, rough = Modes(model), rough_peak(model)
    if not modes.resolves(max(wanted, rough), 1.0 if wanted > 2 * rough else SLACKS[0]):
        return
    peak = searched_peak(model)
    level = wanted or peak * (1 + SLACKS[0])
    slack = min(1 - peak / level, 0.5)
    if slack > SLACKS[0] / 2 and (found := modes.storage(level, slack)):
        factors = coordinates.extended(*found, np.inf)[0]
        yield GainProof(level, _storage(factors, np.ones(len(model.A))), peak)


def _proofs(states: Balanced, level: float) -> Iterator[GainProof]:
    """Proofs of `level` to check. A higher gain that a failure reveals raises `states.peak`."""
    model, slack = states.coordinates.model, min(1.0, 1 - states.peak / level)
    identity = np.eye(len(model.A))
    # Unstable poles cancel in the error, and their part of X grows as their margin shrinks.
    spare = np.where(states.signs < 0, np.sqrt(1e-4 / slack) if 0 < slack < 1e-6 else 1.0, 1.0)
    shape = scaled(spare, states.dissipation, spare)
    # Where the peak is at infinity, the inputs need a margin of their own.
    aim = level * (1 - slack / 3) if slack < SLACKS[0] / 2 else level
    for margin in (slack * share for share in _MARGINS):
        try:
            X, crossings = _by_leading_states(model, aim, margin, shape), np.zeros(0)
            if X is None:
                X, crossings = _riccati(model, aim, margin * shape)
            if X is None:
                states.peak = max(states.peak, searched_peak(model, crossings))
                if states.peak >= level:
                    return
                continue
            factor, signs = _signed_factor(X, definite=bool(np.all(model.poles.real < 0)))
        except BREAKDOWNS:
            continue
        # An error in T is multiplied by the fast poles, and must not outweigh the slow ones.
        room = margin * model.damping * np.sqrt(model.rates.min() / model.rates.max())
        joined = states.coordinates.extended(factor, identity, room)[0]
        yield GainProof(level, _storage(joined, signs), states.peak)
        apart = states.coordinates.extended(factor, identity, 0.0)[0]
        if len(apart) > len(joined):
            yield GainProof(level, _storage(apart, signs), states.peak)
        return  # a smaller margin would only make the check harder


def _storage(factors: tuple[tuple[Array, Array], ...], signs: Array) -> Storage:
    T, V = factors[0] if len(factors) == 1 else map(np.array, zip(*factors, strict=True))
    return Storage(T, V, signs)


def _by_leading_states(model: Midpoint, level: float, margin: float, shape: Array) -> Array | None:
    """As `_riccati`, for a large balanced model whose last states hardly matter, if that works.

    With W = margin · shape, such states alone have X = margin / 2 · I.
    """
    n = len(model.A)
    if n < _MODAL_ORDER or model.pivot is not None or not np.all(model.poles.real < 0):
        return None
    shares = la.norm(model.B, axis=1) * la.norm(model.C, axis=0) / model.rates / level
    k = 1 + int(np.flatnonzero(shares > _WEAK * margin).max(initial=0))
    if k > 2 * n // 3:
        return None
    head = replace(model, A=model.A[:k, :k], B=model.B[:k], C=model.C[:, :k])
    if (leading := _riccati(head, level, margin * shape[:k, :k])[0]) is None:
        return None
    X = la.block_diag(leading, margin / 2 * np.eye(n - k))
    B, C, D = model.B / np.sqrt(level), model.C / np.sqrt(level), model.D / level
    K, change = B.T @ X + D.T @ C, X @ model.A
    change += change.T + C.T @ C + K.T @ np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, K)
    return X if has_cholesky(-change - margin / 4 * shape) else None


def _riccati(model: Midpoint, level: float, W: Array) -> tuple[Array | None, Array]:
    """X with F'X + XF + X (G + W) X + Q + W = 0, which is the bounded-real equation if W = 0.

    W > 0 makes the inequality strict. Also returns the frequencies at which the gain may cross the
    level. X is None if it does cross.
    """
    n, root = len(model.A), np.sqrt(level)
    B, C, D = model.B / root, model.C / root, model.D / level
    room = np.eye(D.shape[1]) - D.T @ D
    if n <= _CHEAP_PENCIL and room.size and 0 < np.linalg.eigvalsh(room)[0] < 1e-3:
        # The peak is at infinity. SciPy's pencil needs no inverse of the room left there.
        with suppress(*BREAKDOWNS):
            size = largest_entry(model.A)
            ports = np.hstack([B, la.cholesky(W, lower=True)]) / np.sqrt(size)
            weight, cross = -la.block_diag(room, np.eye(n)), np.pad(C.T @ D, ((0, 0), (0, n)))
            A, Q, S = model.A / size, (C.T @ C + W) / size, cross / np.sqrt(size)
            return la.solve_continuous_are(A, ports, Q, weight, s=S, balanced=False), np.zeros(0)
    into = np.linalg.solve(room, np.hstack([B.T, D.T @ C]))
    F, G, Q = model.A + B @ into[:, n:], B @ into[:, :n], C.T @ (C + D @ into[:, n:])
    H = np.block([[F, G + W], [-Q - W, -F.T]])
    if model.pivot is None:
        T, U = la.schur(H / largest_entry(H), overwrite_a=True)
        values = _eigenvalues(T) * largest_entry(H)
    else:
        T, U = la.schur(np.linalg.inv(np.eye(2 * n) - H / model.pivot), overwrite_a=True)
        values = model.pivot * (1 - 1 / _eigenvalues(T))
    ratios = values.real / np.abs(values)
    crossings = np.abs(values.imag[np.abs(ratios) < 0.01])
    if np.count_nonzero(ratios < 0) != n or np.abs(ratios).min() < 1e-7 * model.damping:
        return None, crossings
    U = la.lapack.dtrsen(ratios < 0, T, U, job="N", overwrite_t=1, overwrite_q=1)[1]
    X = np.linalg.solve(U[:n, :n].T, U[n:, :n].T)
    if not largest_entry(X - X.T) < 1e-3 * largest_entry(X):
        return None, crossings
    return symmetric_part(X), crossings


def _eigenvalues(T: Array) -> Array:
    """Those of a real Schur form, in the order of its diagonal."""
    parts = np.sqrt(np.abs(np.diagonal(T, 1) * np.diagonal(T, -1)))
    return np.asarray(np.diagonal(T) + 1j * (np.append(parts, 0) - np.append(0, parts)))


def _signed_factor(X: Array, definite: bool) -> tuple[Array, Array]:
    """T and signs with X = T' diag(signs) T."""
    if definite:
        return la.cholesky(X), np.ones(len(X))
    root = np.sqrt(np.abs(np.diagonal(X)))
    values, vectors = la.eigh(scaled(1 / root, X, 1 / root))
    return scaled(np.sqrt(np.abs(values)), vectors.T, root), np.where(values < 0, -1.0, 1.0)

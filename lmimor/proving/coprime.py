"""Finding the feedback loops that prove a relative or a coprime-factor error.

A Riccati equation gives a first stable loop. In that loop's balanced states, Newton's method with
exact residuals then makes it inner to nearly full precision, however the model was stored.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array, largest_entry, scaled, symmetric_part
from lmimor.certificates.bounded_real import BoundedRealCertificate
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import FACTOR_NORMS
from lmimor.certificates.factors import (
    Factors,
    Graph,
    Loop,
    allowance,
    closed,
    error_between,
    graphs,
    is_nearly_inner,
)
from lmimor.equations.precision.balls import Ball
from lmimor.equations.riccati import solve_riccati
from lmimor.errors import CertificateError, InputError, ProblemTooLargeError, SolverError, warn
from lmimor.measures.coordinates import Coordinates, Midpoint, straightening
from lmimor.measures.norms import hinf_norm, is_stable
from lmimor.models.ball_system import BallSystem
from lmimor.progress import stage
from lmimor.proving.bounded_real import prove_gain
from lmimor.reduction.candidate import Candidate, Measurement
from lmimor.resources import blas_threads
from lmimor.systems.system import System

_MOST_ROUNDS = 4
_MOST_NEWTON_STEPS = 40
# A loop this near to inner is not worth a second balancing.
_GOOD = 1e-10
_FAILURES = (CertificateError, InputError, SolverError, ValueError, ArithmeticError)

Pairs = list[tuple[Array, Array]]
# The orthogonal matrix by which the inputs of a loop are to be turned.
Turn = Callable[[BallSystem], Array]


class ErrorInLoops(NamedTuple):
    """The error of a claim as an ordinary gain, and the loops that make it so."""

    system: BallSystem
    original: Loop
    reduced: Loop | None


def prove_by_factors(claim: Claim, at_most: float | None) -> tuple[BoundedRealCertificate, float]:
    """As `prove_claim`, for the norms "relative" and "coprime"."""
    error, *loops = found = loop_error(claim)
    scale, offset = allowance(claim.norm, *loops)
    wanted = None
    if at_most is not None and np.isfinite(at_most) and at_most > offset:
        wanted = math.nextafter(float((Fraction(at_most) - offset) / scale), 0)
    gain, storage, peak = prove_gain(error, stable=True, at_most=wanted)
    bound = math.nextafter(float(scale * Fraction(gain) + offset), math.inf)
    if at_most is not None and gain == wanted:
        bound = float(at_most)
    factors = Factors(found.original, found.reduced, float(gain))
    return BoundedRealCertificate(claim, bound, storage, factors=factors), float(peak)


def measured_anew(result: Candidate, claim: Claim) -> Candidate:
    """The result with `error()` and `error_system` taken from the stored models of `claim`."""
    if claim.norm not in FACTOR_NORMS or result.sampled or result.model is claim.original.model:
        return result
    assert result.measurement.system is not None
    system = partial(_error_system, claim, result.measurement.system)
    return replace(result, measurement=Measurement(partial(_norm_of, system), system))


def _norm_of(system: Callable[[], System]) -> float:
    return hinf_norm(system())


def _error_system(claim: Claim, plain: Callable[[], System]) -> System:
    """The error in the proof's states, where it is no small difference, and in continuous time."""
    try:
        error = loop_error(claim).system
        if not error.order:
            return System([], [], [], error.D.high)
        for T, V in prove_gain(error, stable=True).storage.factors:
            error = error.transformed(T, V)
    except (CertificateError, ProblemTooLargeError) as failure:
        system = plain()
        if isinstance(failure, CertificateError) and is_stable(system):
            warn(f"The measured error may be far off. {failure}")
        return system
    model = Midpoint.of(error)
    return System(model.A, model.B, model.C, model.D)


def loop_error(claim: Claim) -> ErrorInLoops:
    """Normalized factors are unique up to an orthogonal matrix, which is chosen here."""
    original, reduced = graphs(claim)
    order = original.system.order
    with stage("computing normalized factors"), blas_threads(order), np.errstate(all="ignore"):
        if claim.norm == "relative":
            loop, original = _normalized(original, _upright, _NO_RELATIVE)
            return ErrorInLoops(error_between(claim.norm, original, reduced), loop, None)
        loop, original = _normalized(original, _upright, _NO_FACTORS.format("original"))
        if claim.feedback is None:
            target = Midpoint.of(original.system).D
            other, reduced = _normalized(
                reduced, lambda F: _nearest(Midpoint.of(F).D, target), _NO_FACTORS.format("reduced")
            )
        else:
            identity, (K, W) = np.eye(reduced.system.order)[None], claim.feedback
            other = Loop(identity, identity, K[None], W[None])
            reduced = closed(reduced, other)
        return ErrorInLoops(error_between(claim.norm, original, reduced), loop, other)


_NO_RELATIVE = (
    "No relative error could be proven: the original has a zero on the stability boundary or too "
    "near it, or is too ill-conditioned for double precision. A larger regularization may help."
)
_NO_FACTORS = (
    "The {} model could not be proven to have normalized coprime factors: a mode on or beyond the "
    "stability boundary is hardly reached or hardly seen, or the model is too ill-conditioned for "
    "double precision. Remove such modes, or scale the gain nearer to 1."
)


def _nearest(D: Array, target: Array) -> Array:
    """The orthogonal U that brings D U nearest to `target`."""
    left, _, right = np.linalg.svd(D.T @ target)
    return np.asarray(left @ right)


def _upright(F: BallSystem) -> Array:
    """Makes the feedthrough of M, which is in the last rows, positive definite."""
    inputs = F.D.shape[1]
    return _nearest(F.D.high[-inputs:], np.eye(inputs))


def _normalized(graph: Graph, turn: Turn, failure: str) -> tuple[Loop, Graph]:
    """A loop that is proven to be nearly inner, and the graph in it."""
    best: tuple[Loop, Graph] | None = None
    for start in _starts(graph.inner):
        with suppress(*_FAILURES):
            for loop, inner in _rounds(graph, start(), turn):
                assert loop.delta is not None
                if best is not None and loop.delta > 0.1 * (best[0].delta or 0):
                    break
                best = loop, inner
                if loop.delta < _GOOD:
                    break
        if best is not None:
            return best
    raise CertificateError(failure)


def _starts(F: BallSystem) -> Iterator[Callable[[], Pairs]]:
    """Ever more costly states in which to look for a first stabilizing feedback."""
    if not F.order:
        yield list
        return

    def straightened() -> Pairs:
        coordinates = Coordinates.of(F)
        for _ in range(2):
            coordinates = coordinates.then(*straightening(coordinates.model))
        return list(coordinates.factors)

    def shifted() -> Pairs:
        """For poles on the boundary, which cannot be balanced."""
        poles = Coordinates.of(F).model.poles
        reach = max(2 * poles.real.max(), float(np.median(np.abs(poles))))
        alpha = 1 + 2 * reach if F.discrete else reach
        return prove_gain(F.shifted(alpha), stable=False).storage.factors

    yield lambda: list(Coordinates.of(F).factors)
    yield lambda: prove_gain(F, stable=False).storage.factors
    yield straightened
    yield shifted


def _rounds(graph: Graph, pairs: Pairs, turn: Turn) -> Iterator[tuple[Loop, Graph]]:
    """Proven loops, each from the balanced states of the one before."""
    n, m = graph.system.B.shape
    steps: list[tuple[Array, ...]] = []
    for count in range(_MOST_ROUNDS + 1):
        if count:  # at a quarter of its gain, the loop has a storage function that leaves room
            F = graph.inner
            quarter = replace(F, C=F.C.scaled(-2), D=F.D.scaled(-2))
            pairs = prove_gain(quarter, stable=True, at_most=1.0).storage.factors
        *earlier, last = pairs or [(np.eye(n), np.eye(n))]
        for T, V in earlier:
            steps.append((T, V, np.zeros((m, n)), np.eye(m)))
            graph = graph.stepped(*steps[-1])
        graph = graph._replace(system=graph.system.transformed(*last))
        X, K, W = _newton(graph, turn) if count else (None, *_regulator(graph.inner))
        steps.append((*last, K, W))
        graph = graph.fed_back(K, W)
        if X is not None and (delta := _least_delta(graph, X)) is not None:
            T, V, K, W = map(np.array, zip(*steps, strict=True))
            yield Loop(T, V, K, W, X, delta), graph


def _regulator(F: BallSystem) -> tuple[Array, Array]:
    """K and W that make F about inner."""
    A, B = (np.linalg.solve(F.E.high, M.high) for M in (F.A, F.B))
    C, D = F.C.high, F.D.high
    X, K, *_ = solve_riccati(A, B, C.T @ C, D.T @ D, C.T @ D, discrete=F.discrete)
    return K, _inverse_root(D.T @ D + (B.T @ X @ B if F.discrete else 0))


def _newton(graph: Graph, turn: Turn) -> tuple[Array, Array, Array]:
    """X, K and W for which the excess vanishes, starting from a stable loop (Kleinman)."""
    n, m = graph.system.B.shape
    X, K, W, loop, before = np.zeros((n, n)), np.zeros((m, n)), np.eye(m), graph, np.inf
    for count in range(_MOST_NEWTON_STEPS):
        change = _lyapunov(loop.system, loop.excess(X).high[:n, :n])
        X = X + change
        excess = loop.excess(X).high
        weight = excess[n:, n:] + np.eye(m)
        K, W = K + W @ np.linalg.solve(weight, excess[n:, :n]), W @ _inverse_root(weight)
        loop = graph.fed_back(K, W)
        size = largest_entry(change) / (largest_entry(X) or 1.0)
        if size < 1e-11 or (count > 1 and before < 4 * size < 1e-6):
            break
        before = size
    return X, K, W @ turn(loop.system)


def _lyapunov(F: BallSystem, Q: Array) -> Array:
    """The X for which (Nξ)' X (Nξ) changes by -ξ'Qξ when there is no input."""
    n = F.order
    if not n:
        return Q
    model = Midpoint.of(replace(F, C=Ball.of(np.eye(n)), D=Ball.zeros(n, F.B.shape[1])))
    T, Z = model.schur.T.astype(complex), model.schur.Z.astype(complex)
    into, back = model.C @ Z, np.linalg.solve(model.E.T, Z)
    Y, scale, _ = la.lapack.ztrsyl(T, T, -into.conj().T @ Q @ into, trana="C")
    return np.asarray(symmetric_part((back @ Y @ back.conj().T).real / scale))


def _inverse_root(matrix: Array) -> Array:
    return np.asarray(la.solve_triangular(la.cholesky(matrix), np.eye(len(matrix))))


def _least_delta(graph: Graph, X: Array) -> float | None:
    excess, room = graph.excess(X), graph.room()
    if not room.is_positive_definite():
        return None
    unit = 1 / np.sqrt(np.diagonal(room.high))
    ratios = la.eigvalsh(scaled(unit, excess.high, unit), scaled(unit, room.high, unit))
    least = math.frexp(max(1.01 * largest_entry(ratios), EPS**1.5))[1]
    for exponent in range(least, -1, 3):
        if is_nearly_inner(excess, room, 2.0**exponent):
            return 2.0**exponent
    return None

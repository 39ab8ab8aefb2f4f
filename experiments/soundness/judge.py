"""What exact arithmetic says of a reduction, in the norm that the result names."""

import math
from typing import NamedTuple

import numpy as np
from flint import acb, acb_poly, ctx

import lmimor
from experiments.reporting import Row
from experiments.soundness.exact import (
    Gain,
    Transfer,
    exact,
    in_squared_frequency,
    mirrored,
    peak,
)
from experiments.soundness.models import Case

# The gains are rounded to floats, and a summit is found to about the second of these shares.
_ROUNDING, _SEARCH = 1e-13, 1e-7
_COPRIME_BITS = 300


class Error(NamedTuple):
    """The peak that was found, and the transfer function that has it, if that is rational.

    Attributes:
        whole: False if the peak is only a lower bound on the error.
    """

    peak: float
    transfer: Transfer | None = None
    whole: bool = True

    def exceeds(self, level: float, margin: float) -> bool:
        if self.peak > level * (1 + margin):
            return True
        return self.transfer is not None and self.transfer.frequency_above(level) is not None


def judge(task: Case, result: lmimor.Reduction) -> Row:
    """The error, and the faults that it shows."""
    error, faults, bound = measured_error(task, result), [], result.bound
    if result.certified:
        proof = result.certificate
        if proof is not None and proof.substitute is None and bound is not None:
            bound = min(bound, proof.bound)
        if bound is None or not 0 <= bound < math.inf or error.exceeds(bound, _ROUNDING):
            faults.append("false bound")
        elif result.bound > task.options.get("tol", math.inf):
            faults.append("above tol")
    if result.lower_bound and error.whole and not error.exceeds(result.lower_bound, -_SEARCH):
        faults.append("lower bound above error")
    floor = vars(result).get("_floor")
    if floor and error.whole and not error.exceeds(floor, -_SEARCH):
        faults.append("floor above error")
    for index in task.options.get("untouched", ()):
        before, after = (model.subsystems[index] for model in (task.model, result.model))
        if not all(np.array_equal(getattr(before, M), getattr(after, M)) for M in "ABCD"):
            faults.append("untouched changed")
    figures = {"bound": bound, "lower_bound": result.lower_bound, "error": error.peak}
    return {"faults": faults} | {name: _for_json(value) for name, value in figures.items()}


def measured_error(task: Case, result: lmimor.Reduction) -> Error:
    """It is infinite if the norm asks for stability and one of the two models lacks it."""
    if result.model is task.model:
        return Error(0.0)
    alpha = result.alpha if result.norm == "hinf-alpha" else None
    G = task.transfer if alpha is None else Transfer.of(task.model, alpha)
    Gr = Transfer.of(result.model, alpha)
    if result.norm == "coprime":
        return _coprime_error(task, G, Gr)
    on_boundary = result.norm == "linf" or (result.norm == "weighted" and not task.is_stable)
    stable = task.is_stable if alpha is None else G.is_stable
    if not (on_boundary or (stable and Gr.is_stable)):
        return Error(math.inf)
    error, poles = G - Gr, G.poles + Gr.poles
    if result.norm == "relative":
        return _relative_error(G, error, poles, task.options.get("regularization", 0.0))
    for side in ("input_weight", "output_weight"):
        if side in task.options:
            weight = Transfer.of(task.options[side])
            error = error @ weight if side == "input_weight" else weight @ error
            poles += weight.poles
    if on_boundary:
        error = error.cancelled()
    return Error(peak(error.gain, poles), error)


def _relative_error(G: Transfer, error: Transfer, poles: list[complex], beta: float) -> Error:
    """|G - Gr| / √(|G|² + β²), for one input and one output."""
    zeros = [complex(root) for root in _spectral_roots(G, 1.0, beta)]
    return Error(peak(lambda w: error.gain(w) / math.hypot(G.gain(w), beta), poles + zeros))


def _coprime_error(task: Case, G: Transfer, Gr: Transfer) -> Error:
    """The distance of the normalized factors of βG and βGr, for one input and one output.

    With `unstable="coprime"` the reduced factors are not normalized, and Gr does not determine
    them. No factors of Gr come nearer than the chordal distance, so that is measured.
    """
    beta = math.sqrt(1 - task.options.get("gamma", math.inf) ** -2)
    (first, poles), (second, others) = _factors(G, beta), _factors(Gr, beta)
    whole = "unstable" not in task.options
    poles += others
    far = 1e12 * max(map(abs, poles), default=1.0)

    def distance(frequency: float) -> float:
        (N, M), (Nr, Mr) = first(frequency), second(frequency)
        if not whole:
            return float(abs(N * Mr - M * Nr))
        return math.hypot(float(abs(N - sign * Nr)), float(abs(M - sign * Mr)))

    with ctx.workprec(_COPRIME_BITS):
        overlap = sum(a * b.conjugate() for a, b in zip(first(far), second(far), strict=True))
        sign = 1 if overlap.real > 0 else -1  # factors are unique up to it, matched at s = ∞
        return Error(peak(distance, poles), whole=whole)


def _spectral_roots(G: Transfer, top: float, bottom: float) -> list[acb]:
    """The stable roots of top² n(s) n(-s) + bottom² d(s) d(-s), where G = n / d."""
    n, d = G.numerator.item() * exact(top), G.denominator * exact(bottom)
    with ctx.workprec(_COPRIME_BITS):
        squares = in_squared_frequency(n * mirrored(n) + d * mirrored(d)).complex_roots()
        return [-(-square).sqrt() for square, count in squares for _ in range(count)]


def _factors(G: Transfer, beta: float) -> tuple[Gain, list[complex]]:
    """[N; M] = [βn; d] / q as a function of frequency, and the roots of the stable q."""
    G = G.cancelled()
    roots = _spectral_roots(G, beta, 1.0)
    with ctx.workprec(_COPRIME_BITS):
        n, d = acb_poly(G.numerator.item() * exact(beta)), acb_poly(G.denominator)
        q = acb_poly.from_roots(roots)
        q *= (abs(n(0)) ** 2 + abs(d(0)) ** 2).sqrt() / abs(q(0))

    def factors(frequency: float) -> tuple[acb, acb]:
        point = acb(0, frequency)
        return n(point) / q(point), d(point) / q(point)

    return factors, [complex(root) for root in roots]


def _for_json(value: float | None) -> float | str | None:
    return value if value is None or math.isfinite(value) else str(value)

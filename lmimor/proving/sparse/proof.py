"""Finding the certificate for a reduction of a large sparse dissipative model."""

from contextlib import suppress

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array, symmetric_part
from lmimor.certificates.claim import Claim
from lmimor.certificates.dissipation import Dissipative, Projected, Residual
from lmimor.certificates.error_system import require_fit
from lmimor.certificates.residual import (
    Projection,
    ResidualCertificate,
    Side,
    projected_error,
    require_served,
    sum_above,
)
from lmimor.errors import CertificateError, SolverError
from lmimor.models.ball_system import BallSystem
from lmimor.models.interconnection import as_system
from lmimor.progress import stage
from lmimor.proving.bounded_real import prove_gain
from lmimor.proving.sparse.basis import SHARE, find_basis
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import proper_form
from lmimor.systems.triangular import TriangularModel

HYPOTHESES = (
    "The proof for large sparse models needs the H∞ norm, and one system with E = E' > 0 and "
    "A + A' < 0."
)
# Another machine rounds differently, and must still find the distance within the stated one.
_SPARE = 1.1
# The part of a residual that its factors may leave out, and how far they stay above its rounding.
_LEFT_OUT, _ABOVE_NOISE = 0.05, 10.0


class SparseProver:
    """Proves claims about one model. Its projection is kept for as long as it is fine enough."""

    def __init__(self) -> None:
        self._known: tuple[Projection, BallSystem] | None = None

    def __call__(self, claim: Claim) -> ResidualCertificate:
        """A checked certificate.

        Raises:
            CertificateError: with the hypothesis or the step that fails.
            ProblemTooLargeError: if the memory does not suffice.
        """
        try:
            with stage("proving the bound by residuals"), blas_threads(), np.errstate(all="ignore"):
                return self._certificate(claim)
        except CertificateError as failure:
            raise CertificateError(f"{HYPOTHESES} {failure}") from None
        except (SolverError, np.linalg.LinAlgError) as failure:
            raise CertificateError(f"The proof by residuals broke down. {failure}") from None

    def _certificate(self, claim: Claim) -> ResidualCertificate:
        require_served(claim)
        require_fit(claim.reduced.order, sum(as_system(claim.reduced.model).D.shape))
        if self._known is not None:
            with suppress(CertificateError):
                certificate = _completed(claim, *self._known)
                if certificate.prereduction <= 3 * SHARE * certificate.truncation:
                    return certificate
        self._known = _projection(claim)
        return _completed(claim, *self._known)


def _completed(claim: Claim, projection: Projection, small: BallSystem) -> ResidualCertificate:
    gain, storage, _ = prove_gain(projected_error(small, claim), stable=True)
    bound = sum_above(gain, projection.distance)
    return ResidualCertificate(claim, bound, storage, projection=projection, gain=float(gain))


def _projection(claim: Claim) -> tuple[Projection, BallSystem]:
    model = Dissipative.of(claim.original.model)
    reduced = TriangularModel(proper_form(as_system(claim.reduced.model)))
    basis, shift, peaks = find_basis(model, reduced.transfer)
    projected = Projected(model, basis, shift)
    sides, distance = [], projected.factor
    for dual, expected in enumerate(peaks):
        residual = projected.residual(bool(dual))
        J, T = _factors(residual, expected)
        gain, storage, _ = prove_gain(residual.output(T), stable=True)
        sides.append(Side(J, T, float(gain), storage))
        distance *= residual.peak(J, T, gain)
        del residual
    distance = _SPARE * (distance + projected.rounding)
    if not distance < np.inf:
        raise CertificateError("The residuals overflow. Rescale the inputs and outputs.")
    return Projection(basis, shift, sides[0], sides[1], distance), projected.stand_in


def _factors(residual: Residual, expected: float) -> tuple[Array, Array]:
    """J and T with R ≈ R J T, where R J has few columns, and those orthonormal in S⁻¹."""
    (R, errors), inputs = residual.R, residual.small.B.shape[1]
    weights = np.where(np.arange(R.shape[1]) < inputs, 1.0, residual.reach)
    _, values, rows = la.svd(np.linalg.qr(R, mode="r") * weights, full_matrices=False)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
    matters = tails > _LEFT_OUT * expected * np.sqrt(residual.metric.least)
    count = int(np.sum(matters & (values > _ABOVE_NOISE * (errors * weights).max())))
    if not count:
        return np.zeros((len(weights), 1)), np.zeros((1, len(weights)))
    values, rows = values[:count, None], rows[:count]
    J = (rows * weights / values).T
    Q = R @ J
    root = la.cholesky(symmetric_part(Q.T @ residual.metric.solve(Q)))
    return la.solve_triangular(root, J.T, trans="T").T, root @ (values * rows / weights)

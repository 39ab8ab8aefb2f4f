"""A bound for a large sparse model: the error of its projection, plus what residuals allow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.base import as_failed_check
from lmimor.certificates.bounded_real import BoundedRealCertificate, require_plain
from lmimor.certificates.claim import Claim
from lmimor.certificates.dissipation import Dissipative, Projected
from lmimor.certificates.error_system import require_fit
from lmimor.certificates.inequality import Storage, check_gain, require_floats
from lmimor.errors import CertificateError, InputError
from lmimor.models.ball_system import BallSystem
from lmimor.models.interconnection import as_system
from lmimor.resources import blas_threads
from lmimor.systems.system import common_sample_time


class Side(NamedTuple):
    """A residual's factors Q = R J and T, and the proof that the gain of T [I; x₀] is `gain`."""

    J: Array
    T: Array
    gain: float
    storage: Storage


class Projection(NamedTuple):
    """All that bounds the distance of a model from its projection; see `dissipation`.

    Attributes:
        basis: V, in the scaled states of `Dissipative`.
        shift: A number below the least eigenvalue of S in those states.
        distance: The bound on ‖G - Gv‖∞, for Gv rounded to floats.
    """

    basis: Array
    shift: float
    primal: Side
    dual: Side
    distance: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResidualCertificate(BoundedRealCertificate):
    """‖G - Gr‖∞ ≤ ‖G - Gv‖∞ + ‖Gv - Gr‖∞, for a dissipative G and its projection Gv.

    Attributes:
        projection: What bounds the first term.
        gain: The bound on the second term, which `storage` proves.
    """

    projection: Projection
    gain: float

    kind = "residual"

    def check(self) -> float:
        with as_failed_check(), blas_threads():
            require_served(self.proved)
            basis, shift, *_, distance = self.projection
            self._check_form()
            projected = Projected(Dissipative.of(self.original.model), basis, shift)
            found = projected.factor
            for dual, side in enumerate((self.projection.primal, self.projection.dual)):
                residual = projected.residual(bool(dual))
                check_gain(residual.output(side.T), side.storage, side.gain, stable=True)
                found *= residual.peak(side.J, side.T, side.gain)
                del residual
            if not (found := sum_above(found, projected.rounding)) <= distance:
                raise CertificateError(
                    f"The residuals allow a distance of {found:.6g} from the projection, and the "
                    f"certificate claims {distance:.6g}."
                )
            error = projected_error(projected.stand_in, self.proved)
            check_gain(error, self.storage, self.gain, stable=True)
            if not sum_above(self.gain, distance) <= self.bound < np.inf:
                raise CertificateError(
                    f"The bound is {self.bound!r}, and its parts add up to "
                    f"{sum_above(self.gain, distance)!r}."
                )
        return float(self.bound)

    def _check_form(self) -> None:
        V, _, primal, dual, _ = self.projection
        model = self.original.model
        require_floats("basis", V)
        if V.ndim != 2 or len(V) != model.order or not V.size:
            raise CertificateError(
                f"The basis has the shape {V.shape}, which does not fit {model.order} states."
            )
        require_fit(V.shape[1] + self.reduced.order, model.n_inputs + model.n_outputs)
        for (J, T, *_), signals in ((primal, model.n_inputs), (dual, model.n_outputs)):
            require_floats("J", J)
            require_floats("T", T)
            if T.ndim != 2 or J.shape != T.T.shape or len(J) != signals + V.shape[1]:
                raise CertificateError(
                    f"A residual's factors have the shapes {J.shape} and {T.shape}, which do not "
                    f"fit {V.shape[1]} vectors and {signals} signals."
                )

    @property
    def prereduction(self) -> float:
        return self.projection.distance

    @property
    def truncation(self) -> float:
        return self.gain


def require_served(claim: Claim) -> None:
    """Refuse a claim that is not about the plain H∞ error of two models that fit each other."""
    if claim.norm != "hinf":
        raise CertificateError(f"The norm is {claim.norm_name}, and not plain H∞.")
    require_plain(claim)
    full, small = as_system(claim.original.model), as_system(claim.reduced.model)
    if full.D.shape != small.D.shape:
        raise CertificateError("The two models differ in their inputs or outputs.")
    try:
        common_sample_time([full, small])
    except InputError:
        raise CertificateError("The two models differ in their sample time.") from None


def projected_error(small: BallSystem, claim: Claim) -> BallSystem:
    """Gv - Gr."""
    require_fit(small.order + claim.reduced.order, small.signals)
    return small - BallSystem.of(claim.reduced.model, small.discrete)


def sum_above(first: float, second: float) -> float:
    return float(np.nextafter(first + second, np.inf))

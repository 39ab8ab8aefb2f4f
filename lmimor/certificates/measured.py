"""A claim's error, measured on its stored models and with no regard to any proof."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmimor.arrays import Matrix, block_diagonal, dense, largest_entry
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import error_enclosure, fits
from lmimor.certificates.hidden import without_hidden
from lmimor.errors import CertificateError
from lmimor.measures.accurate_schur import MOST_STATES, CarefulForm
from lmimor.measures.error_norms import Performance
from lmimor.measures.norms import hinf_error, hinf_norm, is_stable, linf_error
from lmimor.measures.peak.level_sets import peak_gain
from lmimor.models.interconnection import Interconnection, Model
from lmimor.resources import blas_threads
from lmimor.systems.triangular import TriangularModel

_POWER_STEPS = 20


def is_within(claim: Claim, states: int = MOST_STATES) -> bool:
    """Whether the error system has at most so many states, and fits in memory as balls."""
    model = claim.original.model
    order = model.order + claim.reduced.order + sum(claim.weights.orders if claim.weights else ())
    return order <= states and fits(order, model.n_inputs + model.n_outputs)


def needs_stability(claim: Claim) -> bool:
    """Whether the claim is that the error is stable too, and not only about its peak."""
    if claim.norm == "weighted" and claim.hidden is None:
        return is_stable(claim.original.model) and is_stable(claim.reduced.model)
    return claim.norm != "linf"


def accurate_error(claim: Claim) -> float:
    """The error, with loops closed in balls and in good coordinates; infinite if it has none."""
    error = error_enclosure(claim)
    if not (error.order and error.D.high.size):
        return float(np.linalg.norm(error.D.high, 2)) if error.D.high.size else 0.0
    form = CarefulForm.of(error)
    if form is None or form.marginal or (needs_stability(claim) and not form.is_stable):
        return np.inf
    with blas_threads(error.order):
        return max(peak_gain(TriangularModel(form.image)), form.resolution)


def plain_error(claim: Claim) -> float:
    """The error in double precision, for models that are too large for `accurate_error`."""
    claim = without_hidden(claim)
    original, reduced = claim.original.model, claim.reduced.model
    if claim.norm == Performance.key:
        return hinf_norm(reduced)
    if claim.weights is not None:
        original, reduced = claim.weights.around(original), claim.weights.around(reduced)
    if not needs_stability(claim):
        return linf_error(original, reduced)
    return hinf_error(original, reduced, alpha=claim.alpha)


def require_within(error: float, bound: float) -> None:
    if not np.isfinite(error):
        raise CertificateError(
            "The models have no finite distance as they are stored: one of them is unstable, or "
            f"too nearly so. The bound of {bound:.6g} does not hold."
        )
    if not error <= bound:
        raise CertificateError(
            f"The error of the stored models is {error:.10g}, above the {bound:.10g} that is "
            "claimed. lmimor.certify(original, reduced) gives a bound that holds."
        )


def closing_condition(model: Model) -> float:
    """By how much solving the algebraic loops magnifies rounding, in any units of the signals.

    It is the spectral radius of |(I - DK)⁻¹| |DK|.
    """
    if not isinstance(model, Interconnection) or not any(G.D.any() for G in model.subsystems):
        return 0.0
    direct: Matrix = block_diagonal([G.D for G in model.subsystems], sparse=True)
    whole = sp.csr_array(direct @ sp.csr_array(model.coupling))
    whole.eliminate_zeros()
    groups = connected_components(whole, connection="strong")[1]
    # What only leads from one loop to the next has no part in the spectrum.
    gain = dense(whole) * (groups[:, None] == groups)
    inverse, x = np.abs(np.linalg.inv(np.eye(len(gain)) - gain)), np.ones(len(gain))
    radius = 1.0
    for _ in range(_POWER_STEPS):
        x = inverse @ (np.abs(gain) @ x)
        if not (growth := largest_entry(x)):
            return 0.0
        x, radius = x / growth, growth
    return float(radius)

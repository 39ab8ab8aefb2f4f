"""The error system of two stored models, with every rounding error of its formation enclosed."""

import numpy as np

from lmimor.certificates.claim import Claim
from lmimor.certificates.hidden import without_hidden
from lmimor.errors import CertificateError, InputError, ProblemTooLargeError
from lmimor.measures.error_norms import Performance
from lmimor.models.ball_system import BallSystem
from lmimor.models.hidden_modes import enclosed_without
from lmimor.models.interconnection import Model, parts_of
from lmimor.resources import blas_threads, fits_in_memory, require_memory
from lmimor.systems.system import common_sample_time

# The time grows with the cube of the states: this many take over ten minutes on one core.
MOST_STATES = 3000
_BYTES_PER_ENTRY = 1200.0
GAIN_NORMS = ("hinf", "weighted", "hinf-alpha", "linf", "hinf-visible", "performance")
# These become gains inside feedback loops, which the certificate holds.
FACTOR_NORMS = ("relative", "coprime")


def error_enclosure(claim: Claim) -> BallSystem:
    """The model whose peak gain is the error that `claim` is about."""
    if claim.norm not in GAIN_NORMS:
        raise CertificateError(
            f"The bounded-real inequality alone cannot bound an error in the norm {claim.norm!r}. "
            f"It serves {', '.join(GAIN_NORMS)}."
        )
    original, reduced, *weights = model_enclosures(claim)
    error = reduced if claim.norm == Performance.key else original - reduced
    with blas_threads(error.order):
        if weights:
            return weights[0].then(error).then(weights[1])
        if claim.norm != "hinf-alpha":
            return error
        if claim.alpha is None or not (0 if error.discrete else -np.inf) < claim.alpha < np.inf:
            raise CertificateError(
                f"alpha is {claim.alpha!r}. It must be finite, and positive in discrete time."
            )
        return error.shifted(claim.alpha)


def require_plain(claim: Claim) -> None:
    """Refuse a claim that names something which its norm would ignore."""
    for what, value, norms in (
        ("α", claim.alpha, ("hinf-alpha",)),
        ("weights", claim.weights, ("weighted",)),
        ("β", claim.beta, FACTOR_NORMS),
        ("hidden modes", claim.hidden, ("hinf-visible", "weighted", "performance")),
    ):
        if value is not None and claim.norm not in norms:
            raise CertificateError(
                f"The claim has {what}, but its norm is {claim.norm!r}. The bounded-real "
                f"inequality takes {what} only in the norm {' or '.join(map(repr, norms))}."
            )


def model_enclosures(claim: Claim) -> list[BallSystem]:
    """The original, the reduced model and any input and output weights, if they fit together."""
    original, reduced = claim.original.model, claim.reduced.model
    models, weights = [original, reduced], claim.weights if claim.norm == "weighted" else None
    if (original.n_outputs, original.n_inputs) != (reduced.n_outputs, reduced.n_inputs):
        raise CertificateError(
            f"The original has {original.n_inputs} inputs and {original.n_outputs} outputs, and "
            f"the reduced model {reduced.n_inputs} and {reduced.n_outputs}. They must agree."
        )
    if claim.norm == "weighted":
        sizes = weights and (weights.input.n_outputs, weights.output.n_inputs)
        if weights is None or sizes != (original.n_inputs, original.n_outputs):
            raise CertificateError("A weighted error needs weights that fit the models.")
        models += [weights.input, weights.output]
    parts = [part for model in models for part in parts_of(model)]
    try:
        discrete = bool(common_sample_time(parts))
    except InputError:
        raise CertificateError(
            "The models have different sample times. Convert them to one."
        ) from None
    order = sum(part.order for part in parts)
    require_fit(order, max(map(_signals, models)))
    with blas_threads(order):
        without_hidden(claim)
        found = [BallSystem.of(model, discrete) for model in models]
        if claim.hidden is not None:
            found[:2] = map(enclosed_without, found[:2], claim.hidden)
        return found


def fits(order: int, signals: int) -> bool:
    """Whether an error system of so many states, and inputs plus outputs, can be certified."""
    return order <= MOST_STATES and fits_in_memory(_BYTES_PER_ENTRY * (order + signals) ** 2)


def require_fit(order: int, signals: int) -> None:
    what = f"A bounded-real certificate for an error system of {order:,} states"
    remedy = "Use the bound of a method that has its own, such as 'balanced' or 'extended'."
    if order > MOST_STATES:
        raise ProblemTooLargeError(
            f"{what} would take too long: the limit is {MOST_STATES:,}, for both models together. "
            + remedy
        )
    require_memory(_BYTES_PER_ENTRY * (order + signals) ** 2, what, remedy)


def _signals(model: Model) -> int:
    """The external inputs and outputs, or the subsystems' if those are more."""
    inner = sum(part.n_inputs + part.n_outputs for part in parts_of(model))
    return max(inner, model.n_inputs + model.n_outputs)

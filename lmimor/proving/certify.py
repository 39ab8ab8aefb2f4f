"""Proving the error of a reduced model, whatever made it."""

from typing import Any, Literal

from lmimor import limits
from lmimor.certificates.base import Certificate
from lmimor.certificates.bounded_real import BoundedRealCertificate, enclosed, require_plain
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import FACTOR_NORMS, fits, require_fit
from lmimor.certificates.family import FamilyCertificate
from lmimor.certificates.measured import needs_stability
from lmimor.equations.schur import boundary_distance
from lmimor.errors import CertificateError, InputError, ProblemTooLargeError, UnstableError
from lmimor.measures.error_norms import Performance
from lmimor.measures.norms import poles
from lmimor.measures.weights import Weights
from lmimor.models.family import Family, about_member
from lmimor.models.interconnection import Model, as_model, as_system, parts_of
from lmimor.models.partition import Partitioned
from lmimor.proving.bounded_real import prove_gain
from lmimor.proving.coprime import prove_by_factors
from lmimor.proving.small_gain import has_large_parts, is_close, prove_by_stand_ins
from lmimor.proving.sparse.proof import SparseProver
from lmimor.reduction.result import Reduction
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import proper_form
from lmimor.systems.operators import is_large
from lmimor.systems.shifting import checked_alpha, shifted
from lmimor.systems.system import common_sample_time, time_domain
from lmimor.systems.triangular import TriangularModel
from lmimor.validation import choice


def certify(
    original: Any,
    reduced: Any,
    *,
    input_weight: Any = None,
    output_weight: Any = None,
    alpha: float | None = None,
    goal: Literal["error", "performance"] = "error",
) -> Certificate:
    """Prove that a reduced model is stable, and a bound on its H∞ error.

    The proof is the bounded-real inequality of the error, on the matrices as they are stored and
    with every rounding error bounded. The certificate's `bound` is within 0.2% of the true error
    wherever double precision allows that, and wider otherwise.

    A sparse model of over 2,000 states with E = E' > 0 and A + A' < 0 needs no dense matrix. It is
    projected, and residuals bound what that loses; the bound is then within about 2% of the error.
    In a large `Interconnection`, each large subsystem gets a stand-in with a proven error, which
    the small-gain theorem carries to the loop. Those subsystems must be stable on their own.

    Args:
        original: A model of any accepted kind.
        reduced: Another, made by any program, or a `Reduction`. The two need not be wired alike.
            Two `Family`s are proven member by member.
        input_weight, output_weight: Stable weights. The bound is then on ‖Wo (G - Gr) Wi‖∞.
        alpha: For unstable models: prove that all poles have a real part, or in discrete time a
            modulus, below this number, and bound the error on and beyond it.
        goal: "performance" bounds the H∞ norm of `reduced` itself, in place of its error.

    Raises:
        InputError: if the models differ in their inputs, outputs or sample time.
        UnstableError: naming the model that is unstable, and its worst pole.
        ProblemTooLargeError: if the models are too large for a dense proof, with the reason why
            the sparse one does not serve.
        CertificateError: if no bound can be proven.
    """
    reduced = reduced.model if isinstance(reduced, Reduction) else reduced
    if isinstance(original, Family) or isinstance(reduced, Family):
        weighting = {"input_weight": input_weight, "output_weight": output_weight}
        return _of_families(original, reduced, alpha=alpha, goal=goal, **weighting)
    full, small = _accepted("original", original), _accepted("reduced", reduced)
    weighted = input_weight is not None or output_weight is not None
    own_norm = choice("goal", goal, ("error", "performance")) == "performance"
    if own_norm and (weighted or alpha is not None):
        raise InputError(
            'goal="performance" bounds the plain H∞ norm of the reduced loop. Leave out '
            f"{'the weights' if weighted else 'alpha'}."
        )
    if weighted and alpha is not None:
        raise InputError(
            f"alpha={alpha!r} cannot be combined with weights, which act on the frequency axis. "
            "Leave out one or the other."
        )
    _require_same_signals(full, small)
    discrete = _common_time_domain(full, small)
    alpha = None if alpha is None else checked_alpha(alpha, discrete)
    weights = Weights.of(full, input_weight, output_weight) if weighted else None
    norm = "weighted" if weighted else "hinf" if alpha is None else "hinf-alpha"
    norm = Performance.key if own_norm else norm
    claim = Claim(Partitioned.of(full), Partitioned.of(small), norm, alpha, weights)
    signals, unmet = full.n_inputs + full.n_outputs, ""
    raise_order = "Raise its order, or reduce by another method."
    dense_follows = fits(full.order + small.order, signals)
    if has_large_parts(claim) and (full.order > limits.QUICK_PROOF or not dense_follows):
        try:
            chained = prove_by_stand_ins(claim, patient=True).certificate
            if is_close(chained) or not dense_follows:
                return chained
        except CertificateError as failure:
            unmet = f"{failure} "
        except UnstableError:
            if not dense_follows:  # which has the last word, since it needs no stand-ins
                raise
    elif is_large_and_sparse(full) and not (own_norm or is_large_and_sparse(small)):
        require_fit(small.order, signals)
        if norm == "hinf":
            _require_stable(small, "reduced", None, raise_order)
        try:
            return SparseProver()(claim)
        except CertificateError as failure:
            unmet = f"{failure} "
    try:
        require_fit(full.order + small.order, signals)
    except ProblemTooLargeError as failure:
        raise ProblemTooLargeError(f"{unmet}{failure}") from None
    shift = "Leave out the weights, and pass" if weighted else "Pass"
    if not own_norm:
        _require_stable(full, "original", alpha, f"{shift} alpha= a number beyond all poles.")
    _require_stable(small, "reduced", alpha, raise_order)
    return prove_claim(claim)[0]


def _of_families(original: Any, reduced: Any, **options: Any) -> FamilyCertificate:
    first, second = (
        f"a family of {len(each)}" if isinstance(each, Family) else "no Family"
        for each in (original, reduced)
    )
    if first != second:
        raise InputError(
            f"The original model is {first}, and the reduced one is {second}. Give two families "
            "with as many members, or one member of each."
        )
    found = []
    for index, pair in enumerate(zip(original, reduced, strict=True)):
        with about_member(index):
            found.append(certify(*pair, **options))
    return FamilyCertificate(tuple(found))


def is_large_and_sparse(model: Model) -> bool:
    """Whether the proof by residuals is tried before the dense one."""
    parts = parts_of(model)
    return any(map(is_large, parts))


def prove_claim(claim: Claim, at_most: float | None = None) -> tuple[BoundedRealCertificate, float]:
    """A checked certificate for the claim, and the error as it was measured on the way.

    `at_most` is a bound that would do: it is taken if it can be proven. What is proven in the
    norms "relative" and "coprime" is this, for the matrices as they are stored:

    relative: Gr is stable, and (G - Gr)(G - Gr)* ≤ bound² (GG* + β²I) at every frequency. Without
        β and with more outputs than inputs, (G - Gr)*(G - Gr) ≤ bound² G*G.
    coprime: βG = N M⁻¹ and βGr = Nr Mr⁻¹, with stable factors and ‖[N; M] - [Nr; Mr]‖∞ ≤ bound.
        [N; M] is exactly normalized, and so is [Nr; Mr] unless the claim gives its `feedback`.
        Each pair is coprime if its model is detectable.
    """
    if claim.norm in FACTOR_NORMS:
        require_plain(claim)
        return prove_by_factors(claim, at_most)
    error, stable = enclosed(claim), needs_stability(claim)
    bound, storage, peak = prove_gain(error, stable=stable, at_most=at_most)
    return BoundedRealCertificate(claim, float(bound), storage), float(peak)


def _accepted(name: str, model: Any) -> Model:
    try:
        return as_model(model)
    except InputError as error:
        raise InputError(f"`{name}` is not a usable model. {error}") from None


def _require_same_signals(full: Model, small: Model) -> None:
    if (full.n_inputs, full.n_outputs) != (small.n_inputs, small.n_outputs):
        raise InputError(
            f"The original model has {full.n_inputs} inputs and {full.n_outputs} outputs, and the "
            f"reduced one has {small.n_inputs} and {small.n_outputs}, so they have no difference. "
            "Give two models with the same inputs and outputs."
        )


def _common_time_domain(full: Model, small: Model) -> bool:
    """Whether the two are in discrete time."""
    try:
        return bool(common_sample_time([as_system(full), as_system(small)]))
    except InputError:
        raise InputError(
            f"The original model is in {time_domain(full.dt)}, and the reduced one in "
            f"{time_domain(small.dt)}. Give both the same sample time."
        ) from None


def _require_stable(model: Model, name: str, alpha: float | None, remedy: str) -> None:
    """Name the model at fault, which the proof cannot: it sees only their difference."""
    with blas_threads(model.order):
        system, discrete = proper_form(as_system(model)), model.is_discrete
        if not system.order:
            return
        if alpha is None:
            TriangularModel(system).require_stable(f"The {name} model", remedy)
        elif not TriangularModel(shifted(system, alpha, discrete)).is_stable:
            found = poles(system)
            worst = complex(found[boundary_distance(found, discrete).argmin()])
            raise UnstableError(
                f"The {name} model has a pole at {worst if worst.imag else worst.real:.6g}, whose "
                f"{'modulus' if discrete else 'real part'} is not clearly below α = {alpha:g}. "
                "Raise alpha."
            )

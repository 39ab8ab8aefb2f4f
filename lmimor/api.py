"""`reduce`, `analyze` and `refine`: every method by name."""

from typing import Any, Literal, Unpack, overload

from lmimor.deadline import time_limit
from lmimor.engines.choice import reduce_with_engine
from lmimor.errors import InputError
from lmimor.methods.auto import AUTO, default_starts
from lmimor.methods.balancing.balanced import BALANCED, SINGULAR_PERTURBATION
from lmimor.methods.balancing.cross_gramian import CROSS_GRAMIAN
from lmimor.methods.balancing.hankel import HANKEL
from lmimor.methods.balancing.subsystem import SUBSYSTEM
from lmimor.methods.family import family_analysis
from lmimor.methods.interpolation.irka import IRKA
from lmimor.methods.interpolation.krylov import KRYLOV
from lmimor.methods.method import refined_from
from lmimor.methods.poles.dominant_poles import DOMINANT_POLES
from lmimor.methods.poles.modal import MODAL
from lmimor.methods.riccati.bounded_real import BOUNDED_REAL
from lmimor.methods.riccati.lqg import HINF, LQG
from lmimor.methods.riccati.positive_real import POSITIVE_REAL
from lmimor.methods.riccati.stochastic import STOCHASTIC
from lmimor.methods.sandberg.extended import EXTENDED, GENERALIZED
from lmimor.models.control_loops import as_interconnection, is_control_loop
from lmimor.models.family import Family
from lmimor.models.implicit import ImplicitModel
from lmimor.models.interconnection import Interconnection, as_model, as_system
from lmimor.models.partition import Partitioned
from lmimor.options import GivenOptions, MethodName, Options
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.orders import Order, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.systems.system import System
from lmimor.validation import choice

_ALL = (
    AUTO,
    EXTENDED,
    GENERALIZED,
    SUBSYSTEM,
    BALANCED,
    SINGULAR_PERTURBATION,
    HANKEL,
    STOCHASTIC,
    LQG,
    HINF,
    POSITIVE_REAL,
    BOUNDED_REAL,
    CROSS_GRAMIAN,
    MODAL,
    DOMINANT_POLES,
    KRYLOV,
    IRKA,
)
METHODS = {method.name: method for method in _ALL}


@overload
def reduce(
    model: System | ImplicitModel,
    order: Order = None,
    *,
    tol: Tolerance = None,
    method: MethodName = "auto",
    engine: Literal["scalapack", "hierarchical"] | None = None,
    **options: Unpack[Options],
) -> Reduction[System]: ...
@overload
def reduce(
    model: Interconnection,
    order: Order = None,
    *,
    tol: Tolerance = None,
    method: MethodName = "auto",
    engine: Literal["scalapack", "hierarchical"] | None = None,
    **options: Unpack[Options],
) -> Reduction[Interconnection]: ...
@overload
def reduce(
    model: Family,
    order: Order = None,
    *,
    tol: Tolerance = None,
    method: MethodName = "auto",
    engine: Literal["scalapack", "hierarchical"] | None = None,
    **options: Unpack[Options],
) -> Reduction[Family]: ...
@overload
def reduce(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    method: MethodName = "auto",
    engine: Literal["scalapack", "hierarchical"] | None = None,
    **options: Unpack[Options],
) -> Reduction[Any]: ...
def reduce(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    method: MethodName = "auto",
    engine: Literal["scalapack", "hierarchical"] | None = None,
    **options: Unpack[Options],
) -> Reduction[Any]:
    """Reduce a model, and bound the error.

    Args:
        model: A `System`, an `Interconnection`, a `Family`, a tuple (A, B, C[, D]), or a model of
            python-control, scipy.signal or pyMOR. With an `engine`, also an `ImplicitModel`.
        order: The number of states to keep. For a structured model, one total or a number for
            each block, where None leaves that block untouched. By name, as {"K": 3}, the subsystems
            that are not named stay untouched.
        tol: In place of `order`: the largest bound to accept. "1%" is that share of the model's
            norm, which a note of the result names. With goal="performance" it is that share above
            the original loop's norm.
        method: "auto" tries several quick methods, refines the best, and proves the result.
            With an option of the LMIs, such as `objective`, it runs "extended", and falls back to
            its own result, with a warning, where that is too large or infeasible. A named method
            is never replaced.
        engine: For a stable model whose dense A is too large for one process: "scalapack" spreads
            it over the MPI ranks of the option `comm`, and "hierarchical" compresses it. The bound
            is then an estimate.
        **options: `blocks` partitions the states of a plain model. `untouched` lists the blocks,
            by position or subsystem name, that a total order or `tol` must leave alone.
            `unstable` says what to do with unstable poles: "keep" them (the default, with those on
            and beyond an optional `boundary`), shift them by "alpha", reduce the "coprime" factors,
            "mirror" them, or raise an "error". `alpha` is that shift, or the way to choose it:
            "eigenvalues", "arnoldi" or "gershgorin". `certify=True` replaces a method's own bound
            by the tight proof of `lmimor.certify`, or says why it cannot; False skips all checks.
            `refine=True` tunes any method's model as `lmimor.refine` does, and False stops the
            default from that. `guard` is a `Guard`, or False for none. `twins=False` lets identical
            subsystems come back different. `preserve` names what refinement keeps exactly:
            "feedthrough", "dc" or "integrators". By default that is the integrators, and in
            discrete time the feedthrough too. `effort` and `time_limit`, in seconds, govern its
            work. `band=(low, high)`, in rad/s, asks for accuracy there only.
            `goal="performance"` lowers and bounds the reduced loop's own H∞ norm, in place of its
            error. The rest belong to the method: see the function of its name in `lmimor.methods`.

    Raises:
        InputError: if the model or an argument cannot be used.
        UnstableError: if the treatment that `unstable` names cannot serve this model or order.
        InfeasibleError: if no Gramians have the structure.
        ProblemTooLargeError: if the computation cannot fit in memory.
        SolverError, CertificateError: if a solve fails, or is too inaccurate to repair.
    """
    chosen = METHODS[choice("method", method, METHODS)]
    if isinstance(model, Family):
        if engine is not None:
            raise InputError(f"engine={engine!r} takes one model. Reduce each of family.members.")
        common: dict[str, Any] = dict(options)
        untouched = common.pop("untouched", ())
        with time_limit(chosen.checked(common).get("time_limit")):
            return family_analysis(chosen, model, common).reduce(
                order, tol=tol, untouched=untouched
            )
    if engine is not None:
        return reduce_with_engine(engine, model, chosen, order, tol, options)
    if isinstance(model, ImplicitModel):
        raise InputError(
            'An ImplicitModel is never held whole, so it needs engine="scalapack" or '
            '"hierarchical". Give one, or build a System from the matrices.'
        )
    return chosen.reduce(model, order, tol, options)


def analyze(model: Any, *, method: MethodName = "auto", **options: Unpack[Options]) -> Analysis:
    """Do the work that is common to all orders: look at `.values`, then call `.reduce` often.

    The arguments are those of `reduce`. The default method shares the Gramians, whose values it
    shows, and refines and proves each order. With `objective="trace"` the LMIs are solved here.
    """
    own: dict[str, Any] = dict(options)
    if own.pop("engine", None) is not None or isinstance(model, ImplicitModel):
        raise InputError(
            "Only reduce takes an engine or an ImplicitModel. Reduce to a generous order with it, "
            "and analyze the model of that result."
        )
    chosen = METHODS[choice("method", method, METHODS)]
    if isinstance(model, Family):
        return family_analysis(chosen, model, own)
    return chosen.analyze(model, own)


def refine(original: Any, reduced: Any, **options: Unpack[GivenOptions]) -> Reduction:
    """Lower the true error of a reduced model by tuning its matrices, and prove the result.

    The entries of [A B; C D] of each reduced subsystem descend on a smoothed H∞ norm of the error.
    The result is a local optimum, and is stable with a margin. It is never worse than `reduced`,
    unless that misses a guard, has twins that differ, or lacks what `preserve` names.

    Args:
        original: A model of any accepted kind. Its unstable poles are kept.
        reduced: A smaller one from any program, or a `Reduction`. If it is an `Interconnection`,
            it must have the wiring of `original`. Subsystems of full order stay the original's.
        **options: `guard`, `twins`, `preserve`, `effort`, `time_limit`, `goal`, `band`,
            `input_weight`, `output_weight` and `gramians`, as for `reduce`. `blocks` needs a
            `Reduction`, which knows its own.

    Raises:
        InputError: if the two models do not belong together.
    """
    full = as_model(original)
    small = as_model(reduced.model if isinstance(reduced, Reduction) else reduced)
    if isinstance(small, Interconnection) and is_control_loop(original):
        full = as_interconnection(original)
    if not (isinstance(full, Interconnection) and isinstance(small, Interconnection)):
        full, small = as_system(full), as_system(small)
    whole = Partitioned.of(full, options.get("blocks"))
    blocks = None
    if whole.structured and isinstance(small, System):
        if not (isinstance(reduced, Reduction) and isinstance(reduced.order, tuple)):
            raise InputError(
                "With blocks=, pass the Reduction, which has the reduced blocks' sizes."
            )
        blocks = reduced.order
    if small.order == 0 and isinstance(small, System):
        small = small.replace(dt=full.dt)
    start = Partitioned.of(small, blocks)
    if not whole.has_wiring_of(start):
        raise InputError(
            f"The reduced model, {small!r}, differs from the original, {full!r}, in its inputs, "
            "outputs, wiring or sample time. Give two models that agree in these."
        )
    if any(n > size for n, size in zip(start.blocks, whole.blocks, strict=True)):
        raise InputError(
            f"The reduced model has more states than the original: {start.blocks} against "
            f"{whole.blocks}. Pass the original first."
        )
    for name in sorted(options.keys() & {"refine", "unstable", "alpha", "boundary", "untouched"}):
        raise InputError(f"refine has no option {name!r}. Pass it to lmimor.reduce instead.")
    origin = reduced if isinstance(reduced, Reduction) else None
    return refined_from(full, start, origin, options, default_starts)

"""Generalized and extended balanced truncation: their options and their functions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Unpack

import numpy as np

from lmimor.errors import InputError
from lmimor.lmi.solvers import solver_name, solver_settings
from lmimor.methods.method import Method
from lmimor.methods.sandberg.basis import checked_basis, named_basis
from lmimor.methods.sandberg.bilinear_frequency import checked_frequency
from lmimor.methods.sandberg.planner import LmiOptions, Planner
from lmimor.methods.sandberg.polytope import PolytopeAnalysis
from lmimor.methods.sandberg.search import Steps
from lmimor.methods.sandberg.tight import TightAnalysis
from lmimor.methods.sandberg.trace import analyze_by_trace
from lmimor.options import SandbergOptions
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.factorizations import FactoredFamily, FactoredModel
from lmimor.reduction.orders import Order, Orders, Tolerance
from lmimor.reduction.result import Reduction
from lmimor.systems.descriptor import has_singular_E
from lmimor.validation import (
    counted,
    is_count,
)

# More effort than this changes nothing that fits in memory.
_BOUNDLESS_EFFORT = 1e6


def extended(
    model: Any, order: Order = None, *, tol: Tolerance = None, **options: Unpack[SandbergOptions]
) -> Reduction:
    """Extended balanced truncation, which keeps the structure of an interconnection.

    The extended Gramians satisfy [P - BB', AR; RA', 2R - P] > 0 and the same in (Q, S, A', C').
    Only R and S need be block diagonal. They are balanced, and the states with the smallest values
    σ = √λ(RS) are dropped. A continuous model is treated through its bilinear image at a frequency
    g, so that those states are residualized at s = g, which changes D.

    Assumes: a stable model or closed loop; with structure, that the inequalities are feasible.
    Bound: ‖G - Gr‖∞ ≤ 2 Σ σ over the distinct discarded values, plus the error of any
    pre-reduction, and Gr is stable.
    Reference: Sandberg, "An extension to balanced truncation with application to structured model
    reduction".

    The members of a `Family` are the corners of a polytope, with R and S in common. The result's
    `covers` says whether the bound holds for their mixtures too.

    Args:
        objective: "tight" (default) makes the discarded values equal and as small as it can.
            "trace" minimizes trace R and trace S, as the paper does.
        solver: "auto" (default), "native", or the name of a cvxpy solver.
        solver_options: Keyword arguments for a named cvxpy solver.
        time_limit: Seconds after which solves stop, for each call that solves. The best bound
            found by then is returned. A network whose LMIs would take many minutes is refused
            unless this allows for them.
        frequency: g. By default "tight" searches for it, and "trace" takes a typical pole modulus.
        effort: For "tight": above 1 buys a tighter bound with more time, below 1 saves time.
        prereduce: How many states enter the LMIs, in all or for each block; False for every one.
            By default "tight" chooses, and "trace" takes all that are not lost in rounding.
        pattern: "full" for a full P, "graph" for one that follows the coupling graph, or "auto".
        basis: For "tight", the states to start from: "balanced" or "subsystem" (the ordinary
            Gramians'), "trace", "model" (as they are), or a matrix T for the states T x.
            "auto" (default) takes the first, and compares with "trace" and the classical bound.
        rounds: For "tight", the most rounds of reweighted trace; 0 for none.
        tie: For "tight", False leaves out the step that makes the discarded values equal.
    """
    return EXTENDED.reduce(model, order, tol, options)


def generalized(
    model: Any, order: Order = None, *, tol: Tolerance = None, **options: Unpack[SandbergOptions]
) -> Reduction:
    """Balanced truncation with generalized Gramians. The options are those of `extended`.

    The Gramians satisfy P - APA' - BB' > 0 and Q - A'QA - C'C > 0, or in continuous time
    AP + PA' + BB' < 0 and its dual, and are block diagonal if the model is structured. They are
    extended Gramians with R = P and S = Q, so they exist less often and give looser bounds. The
    states are simply dropped in both time domains, so D is kept.

    Assumes: a stable model or closed loop; with structure, that the inequalities are feasible.
    Bound: ‖G - Gr‖∞ ≤ 2 Σ σ over the distinct discarded values σ = √λ(PQ), plus the error of any
    pre-reduction, and Gr is stable.
    Reference: Section II of Sandberg's paper; see `extended`.
    """
    return GENERALIZED.reduce(model, order, tol, options)


def analyze_with_lmis(
    kind: str,
    most_work: float,
    source: FactoredModel,
    *,
    objective: str = "tight",
    solver: Annotated[str, solver_name] = "auto",
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    frequency: float | None = None,
    effort: float = 1.0,
    prereduce: int | Sequence[int] | None = None,
    pattern: str = "auto",
    basis: Annotated[Any, named_basis] = "auto",
    rounds: int | None = None,
    tie: bool = True,
) -> Analysis:
    effort = min(effort, _BOUNDLESS_EFFORT)
    if isinstance(source, FactoredFamily):
        if (
            prereduce not in (None, False)
            or pattern == "graph"
            or not isinstance(basis, str)
            or basis not in ("auto", "trace")
        ):
            raise InputError(
                "A family's LMIs take all its states, with a full P, and start from the least "
                "trace. Leave out prereduce, pattern and basis."
            )
        prereduce, pattern, basis = False, "full", "auto"
    options = LmiOptions(
        kind,
        solver_settings(solver, time_limit, solver_options),
        checked_frequency(source.model, frequency),
        pattern,
        _checked_prereduction(source, prereduce),
        effort,
        most_work * max(1.0, effort) ** 6,
        time_limit,
    )
    planner = Planner(source, options)
    usual_rounds = 0 if planner.is_network and effort <= 1 and tie else int(2 * effort)
    steps = Steps(checked_basis(planner, basis), usual_rounds if rounds is None else rounds, tie)
    steps = replace(steps, may_shorten=rounds is None and effort <= 1 and steps.starts_from("auto"))
    if steps.rounds == 0 and not tie and not steps.starts_from("trace"):
        raise InputError("rounds=0 with tie=False leaves no step to run. Allow one of them.")
    planner.require_affordable_for(0)
    planner.limit_network_work()
    is_tight = objective == "tight"
    if not is_tight and (rounds is not None or not tie or not steps.starts_from("auto")):
        raise InputError('basis, rounds and tie are steps of objective="tight". Leave them out.')
    if isinstance(source, FactoredFamily):
        return PolytopeAnalysis(planner, steps if is_tight else None)
    return TightAnalysis(planner, steps) if is_tight else analyze_by_trace(planner)


def _checked_prereduction(source: FactoredModel, prereduce: Any) -> Orders | int | None:
    blocks = source.model.blocks
    if prereduce is False:
        return blocks
    if prereduce is None or is_count(prereduce):
        return prereduce if prereduce is None else int(prereduce)
    if (
        np.iterable(prereduce)
        and len(sizes := tuple(prereduce)) == len(blocks)
        and all(map(is_count, sizes))
    ):
        return tuple(map(min, map(int, sizes), blocks))
    raise InputError(
        f"prereduce is {prereduce!r}. Give a number of states, or one for each of the "
        f"{counted(len(blocks), 'block')}."
    )


def _screen(
    kind: str, source: FactoredModel, order: Orders | int, options: Mapping[str, Any]
) -> None:
    """Refuse LMIs that cannot fit, before the model is factorized to test its stability."""
    if len(source.model.blocks) > 1 or has_singular_E(source.model.closed_loop()):
        return  # no such test comes first, or the LMIs will have fewer states
    prereduce = _checked_prereduction(source, options.get("prereduce"))
    settings = solver_settings(options.get("solver", "auto"), None, options.get("solver_options"))
    planner = Planner(source, LmiOptions(kind, settings, prereduce=prereduce))
    basis = options.get("basis", "auto")
    by_trace = options.get("objective") == "trace" and prereduce is None
    if by_trace or not isinstance(basis, str) or basis == "model":
        planner.require_affordable(source.model.blocks)
    planner.require_affordable_for(order)


def _method(kind: str) -> Method:
    build = partial(analyze_with_lmis, kind, np.inf)
    return Method(kind, build, True, weighted="cascade", screen=partial(_screen, kind))


EXTENDED, GENERALIZED = _method("extended"), _method("generalized")

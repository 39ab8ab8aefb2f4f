"""The way of a call for a `Family`, and the default method on one of loops."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lmimor.errors import InputError
from lmimor.measures.error_norms import Reference
from lmimor.measures.norms import is_stable
from lmimor.methods.common_projection import FamilyAnalysis, ProjectedFamily
from lmimor.methods.method import Method
from lmimor.methods.traits import Options
from lmimor.models.family import Family, about_member
from lmimor.models.interconnection import parts_of
from lmimor.models.partition import Partitioned
from lmimor.options import OPTIONS, is_default
from lmimor.pipeline import Pipeline
from lmimor.progress import stage
from lmimor.proving.case import Case
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import BoundPart, Candidate
from lmimor.reduction.factorizations import FactoredFamily
from lmimor.reduction.family import joined
from lmimor.reduction.orders import Orders, Request
from lmimor.reduction.result import Reduction
from lmimor.reduction.starts import Starts
from lmimor.refinement.family import leading_members, moved
from lmimor.refinement.orders import SLACK, refine
from lmimor.refinement.refine import Refiner
from lmimor.resources import blas_threads
from lmimor.systems.system import System, label

# The DC gains of the members that tuning did not match must agree to this share.
_SAME_GAIN = 1e-8


class LoopFamily(Pipeline):
    """The default method on loops that share the subsystems to be reduced.

    Orders and requests are those of the first member.
    """

    def __init__(self, method: Method, family: Family, options: Options) -> None:
        if method.name != "auto":
            raise InputError(
                f"method={method.name!r} reduces one loop at a time, and so gives each member its "
                "own subsystems. Leave out the method. For a polytope, pass each closed_loop(), "
                "with blocks=."
            )
        self._family, self._each = family, list[Pipeline]()
        for index, member in enumerate(family):
            with about_member(index), blas_threads():
                self._each.append(each := method.pipeline(Partitioned.of(member), dict(options)))
                _ = each._route.end.form  # an unstable member is refused now
                if not each._starts.is_choice or each._settings is None:
                    raise InputError(
                        "A family needs refinement, which is not done with an option of the LMIs "
                        "or for a loop this large. Leave those options out, or reduce it first."
                    )
        first = self._each[0]
        if len({(len(each._route.end.model.blocks), each._norm.key) for each in self._each}) > 1:
            raise InputError(
                "Only some members have hidden modes on the stability boundary. Reduce those as a "
                "family of their own."
            )
        starts = Starts(first._starts.analysis, self._several, is_choice=True)
        starts.source = first._starts.source
        starts.members = [each._starts.source for each in self._each]
        super().__init__(first._route, starts, first._settings, first._norm, first._certify)

    def _several(self, orders: Orders, thorough: bool) -> list[Candidate]:
        """The starts of a few members, in the first member's loop."""
        lead, found = self._starts.source.model, []
        for index in leading_members(len(self._each)):
            each = self._each[index]._starts
            for start in each.at(_orders_in(orders, lead, each.source.model), thorough=False):
                model = moved(start.model, each.source.model.model, lead.model)
                start = replace(start, model=model, order=model.orders, stable=is_stable(model))
                found.append(replace(start, lower_bound=None, certificate=None, lmi=None, notes=()))
        return found

    def _reduced(self, request: Request, asked: Request) -> tuple[Reduction, Candidate]:
        lead, shared = self._source.model, self._family.shared
        differing = frozenset(range(len(lead.blocks))).difference(shared)
        if request.orders is not None:
            reduced = {i for i, order in enumerate(request.orders) if order < lead.blocks[i]}
            if not reduced.intersection(shared):
                return self._apart(request)
            for index in sorted(reduced & differing):
                raise InputError(
                    f"The members differ in {label(parts_of(lead.model), index)}, so it cannot "
                    "share one reduced model as the others do. Reduce it in a call of its own."
                )
        elif not set(shared) - request.untouched:
            return self._apart(request)
        elif request.total is not None and request.total < sum(lead.blocks[i] for i in differing):
            raise InputError(
                f"order is {request.total}, fewer than the states of the subsystems that differ "
                "between the members, which stay untouched. Give an order for each subsystem."
            )
        best = refine(
            self._starts, replace(asked, untouched=asked.untouched | differing), self._settings
        )
        if best.model is self._starts.source.model.model:
            whole = self._apart(Request(lead.blocks))[0]
            return replace(whole, notes=best.notes), best
        with stage("proving each member"):
            members = [self._proven(index, best, request) for index in range(len(self._each))]
        result = joined(members, members[0])
        self._require_kept(result)
        return replace(result, notes=(*best.notes, *result.notes)), best

    def _apart(self, request: Request) -> tuple[Reduction, Candidate]:
        """Nothing that is reduced is shared, so each member is a problem of its own."""
        found = []
        for index, each in enumerate(self._each):
            with about_member(index):
                orders = request.orders and _orders_in(
                    request.orders, self._source.model, each._source.model
                )
                own = replace(request, orders=orders)
                found.append(each._reduced(own, each._route.there(own)))
        worst = max(found, key=lambda pair: pair[0].bound or 0.0)[1]
        result = joined([member for member, _ in found])
        if request.orders == self._source.model.blocks:
            return result, worst
        if isinstance(self._family[0], System):
            return result.noting("The members differ in order, so each has its own states."), worst
        return result.noting("No reduced subsystem is shared, so each member has its own."), worst

    def _proven(self, index: int, best: Candidate, request: Request) -> Reduction:
        each, settings = self._each[index], self._settings
        assert settings is not None
        source, norm = each._starts.source, settings.norm
        model = moved(best.model, self._starts.source.model.model, source.model.model)
        refiner = Refiner(source, norm, None, [])
        error = refiner.measured(best, model).error
        parts = (BoundPart("truncation", SLACK * error),) if np.isfinite(error) else ()
        own = replace(best, model=model, order=model.orders, original_order=source.model.blocks)
        own = replace(own, parts=parts, stable=bool(parts), is_measured=bool(parts), notes=())
        floor = source.lower_bound(model.order) if refiner.is_plain else None
        own = replace(own, values=each._starts.analysis.values).in_norm(
            norm, source.model.model, floor
        )
        orders = request.orders and _orders_in(
            request.orders, self._source.model, each._source.model
        )
        case = Case.of(each._route, own, replace(request, orders=orders), self._certify, True)
        case, evidence = each._concluded(case)
        return Reduction._of(case.candidate, case.users_claim, evidence)

    def _require_kept(self, result: Reduction) -> None:
        """What the way back from a substitute, or tuning on one member, might have lost."""
        if not set(self._family.shared) <= set(result.model.shared):
            raise InputError(
                "The members' hidden modes pass the shared subsystems in different ways, so no one "
                "reduced model keeps them all. Reduce the members one by one."
            )
        if self._settings is None or "dc" not in self._settings.preserve or not result.stable:
            return
        for index, (old, new) in enumerate(zip(self._family, result.model, strict=True)):
            gain = np.asarray(old.dc_gain())
            if np.abs(new.dc_gain() - gain).max() > _SAME_GAIN * max(
                np.abs(gain).max(), result.bound or 0
            ):
                raise InputError(
                    f"The DC gain of member 0 was kept, and that of member {index} then differs. "
                    'Leave out preserve="dc".'
                )

    @cached_property
    def _reference(self) -> Reference:
        worst = max(each._reference for each in self._each)
        return worst._replace(name=f"{worst.name}, in the member where that is largest")

    def _on_higher_norm(self, result: Reduction) -> list[str]:
        return []


def family_analysis(method: Method, family: Family, options: Options) -> Analysis:
    is_plain = isinstance(family[0], System)
    if not is_plain or (method.name == "auto" and len({each.order for each in family}) > 1):
        return LoopFamily(method, family, options)
    options = method.checked(options)
    with_lmis = method.name in ("extended", "generalized")
    if not with_lmis and method.name not in ("auto", "balanced", "subsystem"):
        raise InputError(
            f"method={method.name!r} gives each member its own states. Use auto, balanced, "
            "extended or generalized, or reduce each of family.members."
        )
    own = {name: options[name] for name in method.options if with_lmis and name in options}
    known = {"blocks", "certify", *(own if with_lmis else ("refine", "effort", "time_limit"))}
    for name in sorted(options.keys() - known):
        if name not in OPTIONS or not is_default(name, options[name]):
            raise InputError(
                f"{name} does not apply to one projection of a family by method={method.name!r}. "
                "Leave it out, or reduce each of family.members."
            )
    source = FactoredFamily.of(family, options.get("blocks"))
    with blas_threads():
        if with_lmis:
            analysis = method.build(source, **own)
        else:
            is_tuned = options.get("refine", method.name == "auto")
            analysis = ProjectedFamily(source, options.get("effort", 1.0) * is_tuned)
    assert isinstance(analysis, FamilyAnalysis)
    analysis.certify, analysis.seconds = options.get("certify"), options.get("time_limit")
    return analysis


def _orders_in(orders: Orders, first: Partitioned, member: Partitioned) -> Orders:
    """The first member's orders for another, whose untouched subsystems may have other sizes."""
    triples = zip(orders, first.blocks, member.blocks, strict=True)
    return tuple(own if order == size else min(order, own) for order, size, own in triples)

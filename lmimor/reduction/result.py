"""What every method returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from lmimor import limits
from lmimor.arrays import Array, is_sparse, read_only
from lmimor.certificates.base import Certificate
from lmimor.certificates.claim import Claim
from lmimor.certificates.family import FamilyCertificate
from lmimor.certificates.floor import NORMS as FLOOR_NORMS, replaced
from lmimor.certificates.gramian_check import Gramians
from lmimor.certificates.polytope import CONSTANT, MEMBERS, VARYING
from lmimor.formatting import (
    html_table,
    plain_values,
    rounded_down,
    rounded_up,
    written_orders,
)
from lmimor.lmi.program import SolverStatistics
from lmimor.measures.error_norms import NORM_NAMES, NORMS, PERFORMANCE, Band
from lmimor.measures.norms import is_stable
from lmimor.measures.peak.level_sets import EVERYWHERE
from lmimor.measures.side_effects import SideEffects
from lmimor.models.hidden_modes import poles_of
from lmimor.models.interconnection import Interconnection
from lmimor.reduction.candidate import (
    BoundPart,
    Candidate,
    Caution as Caution,
    LmiSolve,
    Measurement,
    Round,
    Unchanged as Unchanged,
)
from lmimor.reduction.evidence import Evidence, Level
from lmimor.reduction.floor import Floor, floor_of, floor_seconds
from lmimor.reduction.projection import projection_between
from lmimor.spelling import printable
from lmimor.systems.realization import Basis
from lmimor.systems.system import System
from lmimor.validation import counted

if TYPE_CHECKING:
    from typing_extensions import TypeVar as _TypeVar

    Reduced = _TypeVar("Reduced", covariant=True, default=Any)
else:
    Reduced = TypeVar("Reduced", covariant=True)

# Within this factor of its floor, a bound needs no excuse.
_ATTAINED = 1.02
_LMI_METHODS = ("extended", "generalized")
_LEVELS = {
    "proof": "proof (every rounding error is bounded)",
    "checked": "checked (in floating point; certify=True gives a proof)",
    "estimate": "estimate",
}
_COVERS = {
    MEMBERS: "each member, and nothing between them",
    CONSTANT: "every constant mixture of the members",
    VARYING: "every mixture of the members, even one that varies in time",
}
_AS_IN_CANDIDATE = ["model", "order", "method", "values", "lower_bound", "stable", "sampled"]
_AS_IN_CANDIDATE += ["objective", "frequency", "statistics", "rounds"]


class History(NamedTuple):
    """How a result came about.

    Attributes:
        start: The call that gives the result before refinement.
        start_error: Its error, if refinement has changed the model.
        lmi: The default method's LMI solve, whether or not that gave the model.
    """

    original_order: int | tuple[int, ...] = 0
    start: "Callable[[], Reduction] | None" = None
    start_error: float | None = None
    lmi: LmiSolve | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reduction(Generic[Reduced]):
    """A reduced model, and what is known about its error.

    Attributes:
        model: A `System`, an `Interconnection` with the original wiring, or a `Family` of those.
        order: Its number of states; a tuple with one for each block if it is structured.
        method: The method that ran.
        values: That method's singular values, largest first; a tuple of arrays if structured.
            For an LMI method they are √λ(RS) of each diagonal block of `gramians`, and 0 for the
            states that were pre-reduced. Tight Gramians are made for this one order, so their
            values say nothing about other orders.
        bound: A bound on the error in `norm`, or None if the method proves none.
        norm: What `bound` and `error()` measure: "hinf" is the H∞ norm of G - Gr, and
            "performance" that of the reduced loop itself.
        certified: Whether `evidence` is "proof" or "checked".
        sampled: Whether `error()` is a lower estimate from samples, as for a large sparse model.
        lower_bound: An error that no model of this total order can beat, or None if not known.
        stable: Whether the reduced model, or its closed loop, is stable but for any `hidden_poles`.
        notes: What the package decided for the user.
        parts: The summands of `bound`.
        objective, frequency: The LMI objective, and the g of the bilinear map if one was used.
        alpha: The α of `unstable="alpha"` and of its norm "hinf-alpha"; otherwise None.
        band: The frequencies of the norm "band"; otherwise None.
        statistics: A record of each LMI solve.
        rounds: The bound after each step of `objective="tight"`.
        certificate: All that is needed to recheck the bound without a solver, or None.
    """

    model: Reduced
    order: int | tuple[int, ...]
    method: str
    values: Array | tuple[Array, ...]
    bound: float | None
    norm: str = "hinf"
    certified: bool
    sampled: bool = False
    lower_bound: float | None
    stable: bool
    notes: tuple[str, ...] = ()
    parts: tuple[BoundPart, ...] = ()
    objective: str | None = None
    frequency: float | None = None
    alpha: float | None = None
    band: tuple[float, float] | None = None
    statistics: tuple[SolverStatistics, ...] = ()
    rounds: tuple[Round, ...] = ()
    certificate: Certificate | None = None
    # What the bound is about, unless the model was never held whole.
    _claim: Claim | None = None
    _is_proven: bool = False
    _measurement: Measurement = field(default_factory=Measurement)
    _history: History = field(default_factory=History)
    _members: tuple["Reduction", ...] = ()
    _bases: Sequence[Basis | None] = ()

    @classmethod
    def _of(
        cls,
        candidate: Candidate,
        claim: Claim | None,
        evidence: Evidence,
        start: "Callable[[], Reduction] | None" = None,
    ) -> "Reduction":
        norm = candidate.norm
        return cls(
            **{name: getattr(candidate, name) for name in _AS_IN_CANDIDATE},
            bound=evidence.bound,
            parts=evidence.parts,
            certified=evidence.level in ("proof", "checked"),
            certificate=evidence.certificate,
            notes=(*candidate.notes, *evidence.notes),
            norm=norm.key,
            alpha=norm.alpha,
            band=(norm.low, norm.high) if isinstance(norm, Band) else None,
            _claim=claim,
            _bases=candidate.bases,
            _is_proven=evidence.level == "proof",
            _measurement=candidate.measurement,
            _history=History(candidate.original_order, start, candidate.start_error, candidate.lmi),
        )

    @property
    def members(self) -> tuple["Reduction", ...]:
        """For a `Family`, each member's own result, with its bound and side effects."""
        return self._members

    @property
    def covers(self) -> str | None:
        """What a `Family`'s bound holds for: "members", "constant mixtures" or "varying mixtures".

        A mixture has the matrices Σ λₖ (Aₖ, Bₖ, Cₖ, Dₖ), with λ ≥ 0 and Σ λₖ = 1, and is compared
        with that mixture of the reduced members. If λ varies in time, the norm is the L2 gain.
        """
        if not self.members or self.bound is None:
            return None
        return (
            self.certificate.covers if isinstance(self.certificate, FamilyCertificate) else MEMBERS
        )

    @cached_property
    def projection(self) -> Basis | None:
        """(left, right), if the model is (left' A right, left' B, C right, D).

        Then left' E right is I, or an untouched subsystem's E, and x ≈ right @ xr. With subsystems
        or blocks both are block diagonal. It is None if no one projection made the model, as after
        tuning or residualizing.
        """
        if self.members:
            first, *others = (each.projection for each in self.members)
            is_common = first and all(x and all(map(np.array_equal, x, first)) for x in others)
            return first if is_common else None
        if self._claim is None or not self._bases:
            return None
        return projection_between(self._claim.original, self._claim.reduced.model, self._bases)

    @cached_property
    def original_norm(self) -> float | None:
        """With goal="performance", the measured H∞ norm of the original, or of its worst member."""
        if self.norm != PERFORMANCE.key:
            return None
        if self._claim is None:
            return max(each.original_norm or 0.0 for each in self.members)
        return PERFORMANCE.reference(self._claim.original.model).gain

    @property
    def _worst_member(self) -> int:
        bounds = [math.inf if each.bound is None else each.bound for each in self.members]
        return bounds.index(max(bounds))

    @property
    def evidence(self) -> Level | None:
        """What `bound` rests on, or None if there is no bound.

        "proof" bounds every rounding error, on the two models as they are stored. "checked" is a
        theorem whose every step passed a test in floating point, where a proof would take long.
        "estimate" is neither, and a note says why.
        """
        if self.bound is None:
            return None
        return "estimate" if not self.certified else "proof" if self._is_proven else "checked"

    @property
    def hidden_poles(self) -> tuple[complex, ...]:
        """The poles on the stability boundary that both loops have, and that `bound` leaves out.

        The outputs do not show them, or the inputs do not reach them. Most models have none.
        """
        hidden = None if self._claim is None else self._claim.hidden
        return () if hidden is None else poles_of(hidden[0])

    @cached_property
    def start(self) -> "Reduction | None":
        """The result before refinement, or None. Its bound is proven when it is first read."""
        return None if self._history.start is None else self._history.start()

    @cached_property
    def error_system(self) -> System | None:
        """The stable model whose H∞ norm is the error in `norm`.

        It is None where the model is too large for it, or the error is infinite, or is measured on
        the boundary only.
        """
        make = self._measurement.system
        too_large = self.sampled and not self._measurement.is_affordable
        if make is None or too_large or not NORMS[self.norm].has_error_system:
            return None
        system = make()
        return system if is_stable(system) else None

    @cached_property
    def side_effects(self) -> SideEffects:
        """Each reduced subsystem's margins, noise gain and stability, before and after.

        It is empty for a model without subsystems. The figures are computed when they are read.
        For a `Family` they are those of the member with the largest bound.
        """
        if self.members:
            return self.members[self._worst_member].side_effects
        original = None if self._claim is None else self._claim.original.model
        if isinstance(original, Interconnection) and isinstance(self.model, Interconnection):
            return SideEffects(original, self.model)
        return SideEffects()

    def noting(self, *notes: str) -> "Reduction":
        """The result with these notes too. Each stands once, and a caution stays one."""
        every = (*self.notes, *notes)
        once = {n: n for n in every} | {n: n for n in every if isinstance(n, Caution)}
        return replace(self, notes=tuple(once.values()))

    def widened(self, part: BoundPart) -> "Reduction":
        """The result for a model that lies at most this far from the one that was reduced."""
        result = self
        if self.lower_bound is not None:
            result = replace(result, lower_bound=max(0.0, self.lower_bound - part.value))
        if self.bound is not None:
            result = replace(result, bound=self.bound + part.value, parts=(*self.parts, part))
        return result

    @property
    def gramians(self) -> Gramians | None:
        """P, R, Q and S of an LMI result, in the states of `certificate.working`."""
        if self.certificate is None or self.certificate.gramians is None:
            return None
        if self._history.lmi is not None:
            vars(self).update(self._history.lmi.record())  # the solve may have run only now
        copies = (
            sp.csr_array(X, copy=True) if is_sparse(X) else X.copy()
            for X in self.certificate.gramians
        )
        return Gramians(*map(read_only, copies))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_history" not in state:
            state = import_module("lmimor.legacy.results").migrated(state)
        vars(self).update(state)
        # Pickling unlocks arrays.
        for values in self.values if isinstance(self.values, tuple) else [self.values]:
            read_only(values)

    def error(self) -> float:
        """The measured error in `norm`, or a lower estimate if `sampled`. It is computed once."""
        return self._error

    @cached_property
    def _error(self) -> float:
        return self._measurement.error()

    def floor(self) -> Floor:
        """A proven lower bound on the error of every model of this order and wiring.

        Untouched subsystems stay as they are. It is never below `lower_bound`, and for a `Family`
        is the largest of the members'. It knows no guards and nothing that is preserved, which can
        keep a result above it. It is computed once, and from then on is part of the summary and of
        `certificate`, with which it is saved and verified.
        """
        if "_floor" not in vars(self):
            floors, certificate = [each.floor() for each in self.members], self.certificate
            ends = (
                EVERYWHERE if self.band is None else Band(*self.band, cast(Any, self.model).dt).ends
            )
            floor = max(floors) if floors else floor_of(self._claim, ends, self.lower_bound)
            if isinstance(certificate, FamilyCertificate):
                own = (each.certificate for each in self.members)
                certificate = replace(certificate, members=tuple(filter(None, own)))
            elif certificate is not None and floor._proof is not None and self.band is None:
                certificate = certificate._with_floor(floor._proof)
            vars(self).update(_floor=floor, certificate=certificate)
        return cast(Floor, vars(self)["_floor"])

    def _floor_seconds(self) -> float:
        """Roughly what `floor` takes. It is infinite where that can add nothing."""
        claim = self._claim
        if self.members:
            return sum(each._floor_seconds() for each in self.members)
        if claim is None or claim.norm not in FLOOR_NORMS or not self.bound:
            return math.inf
        members, order = replaced(claim)
        is_served = len(members) == 1 and claim.original.order <= limits.FLOOR_ORDER
        return floor_seconds(claim.original.model, members, order) if is_served else math.inf

    def to_dict(self) -> dict[str, Any]:
        """The figures under their field names, ready for strict JSON."""
        names = ["order", "method", "objective", "values", "bound", "norm", "certified"]
        names += ["evidence", "sampled", "lower_bound", "stable", "frequency", "alpha", "band"]
        names += ["notes"]
        fields = {name: getattr(self, name) for name in names}
        fields["refined"] = self._history.start_error is not None
        fields["floor"] = float(vars(self)["_floor"]) if "_floor" in vars(self) else None
        fields["original_norm"] = self.original_norm
        if self.members:
            brief = ("bound", "evidence", "stable", "lower_bound", "original_norm", "notes")
            fields["covers"] = self.covers
            fields["members"] = [{n: getattr(each, n) for n in brief} for each in self.members]
        fields["parts"] = dict(self.parts)
        fields["rounds"] = [step._asdict() for step in self.rounds]
        fields["statistics"] = [asdict(record) for record in self.statistics]
        return {name: plain_values(value) for name, value in fields.items()}

    def summary(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed summary."""
        objective = f", {self.objective} objective" if self.method in _LMI_METHODS else ""
        lines = [
            (
                "method",
                self.method + objective + ", refined" * (self._history.start_error is not None),
            ),
            ("order", " → ".join(map(written_orders, (self._history.original_order, self.order)))),
        ]
        if self.band is not None:
            lines.append(("band", "{:g} to {:g} rad/s".format(*self.band)))
        if self.bound is None:
            lines.append(("bound", "none"))
        else:
            status = "certified" if self.certified else "estimate"
            lines.append(("bound", f"{rounded_up(self.bound)} ({NORM_NAMES[self.norm]}, {status})"))
            shown = [part for part in self.parts if part.value > 1e-4 * self.bound]
            if len(shown) > 1:
                lines.append(
                    ("of which", ", ".join(f"{value:.3g} {name}" for name, value in shown))
                )
        if self.original_norm is not None:
            lines.append(("original", f"{self.original_norm:.4g}{self._against_original()}"))
        if self.members:
            lines.append(("members", self._each_member()))
        if self.covers is not None:
            lines.append(("covers", _COVERS[self.covers]))
        if self.evidence is not None:
            lines.append(("evidence", _LEVELS[self.evidence]))
        floor = vars(self).get("_floor")
        if floor is not None and floor._proof is not None:
            lines.append(("floor", self._bracket(floor)))
        elif self.lower_bound is not None:
            lines.append(("lower bound", rounded_down(self.lower_bound) + self._closeness()))
        hidden = len(self.hidden_poles)
        but = f", but for {counted(hidden, 'hidden pole')} on the boundary" * bool(hidden)
        lines.append(("stable", f"yes{but}" if self.stable else "no"))
        if self.side_effects:
            lines.append(("side effects", self.side_effects._headline()))
        return lines + [
            ("note", note) for note in (*self.notes, *(floor.notes if floor is not None else ()))
        ]

    def _bracket(self, floor: Floor) -> str:
        if self.bound is None:
            return f"{floor.statement} ({floor.evidence})"
        ratio, is_loop = self.bound / floor, bool(self.side_effects)
        guards = ", and guards can keep a result above it" * (is_loop and ratio > _ATTAINED)
        return f"{floor.statement} ({floor.evidence}; the bound is {_gap(ratio)} that{guards})"

    def _against_original(self) -> str:
        if not (self.bound and self.original_norm):
            return ""
        change = self.bound / self.original_norm - 1
        side = "above" if change > 0 else "below"
        return f" (the same norm before the reduction; the bound is {abs(change):.1%} {side} it)"

    def _each_member(self) -> str:
        bounds = ("none" if each.bound is None else rounded_up(each.bound) for each in self.members)
        return (
            f"{len(self.members)}, of which {self._worst_member} is the worst: {', '.join(bounds)}"
        )

    def _closeness(self) -> str:
        """What the lower bound says about this model."""
        if not (self.lower_bound and self.bound):
            return ""
        ratio = self.bound / self.lower_bound
        if isinstance(self.order, tuple) and ratio >= 2:  # the wiring may be what stands in the way
            return " (for any model of this total order, even one that gives up the structure)"
        return f" (no model of this order has a smaller error; the bound is {_gap(ratio)} this)"

    def __repr__(self) -> str:
        return printable("\n".join(f"{label:<13}{text}" for label, text in self.summary()))

    def _repr_html_(self) -> str:
        return html_table(self.summary(), caption=repr(self.model))


def _gap(ratio: float) -> str:
    return f"{math.ceil(100 * (ratio - 1))}% above" if ratio < 2 else f"{ratio:.3g} times"

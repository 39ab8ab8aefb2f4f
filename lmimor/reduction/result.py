"""What every method returns."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import scipy.sparse as sp

from lmimor.arrays import Array, is_sparse, read_only
from lmimor.certificates.base import Certificate
from lmimor.certificates.claim import NORM_NAMES
from lmimor.certificates.gramian import GramianCertificate
from lmimor.certificates.gramian_check import Gramians
from lmimor.errors import LmimorError
from lmimor.formatting import (
    html_table,
    plain_values,
    rounded_down,
    rounded_up,
    written_orders,
)
from lmimor.lmi.program import SolverStatistics
from lmimor.measures.norms import is_stable
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import Model
from lmimor.spelling import printable
from lmimor.systems.system import System

_LMI_METHODS = ("extended", "generalized")
SAMPLING_NOTE = "The error is measured by sampling, which gives a lower estimate."


class Caution(str):
    """A note that is also issued as an `LmimorWarning`."""


class Unchanged(str):
    """A note that says why the result is the model itself."""


class BoundPart(NamedTuple):
    """One summand of a bound."""

    name: str
    value: float


# A theorem knows no rounding. This part grows if the check of its bound asks for more.
NO_ROUNDING = BoundPart("rounding", 0.0)


class Round(NamedTuple):
    """A step of the search for a tight bound, with its truncation bound, or None if it failed."""

    step: str
    bound: float | None
    frequency: float | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reduction:
    """A reduced model, and what is known about its error.

    Attributes:
        model: A `System`, or an `Interconnection` with the original wiring.
        order: Its number of states; a tuple with one for each block if it is structured.
        method: The method that ran.
        values: That method's singular values, largest first; a tuple of arrays if structured.
            For an LMI method they are √λ(RS) of each diagonal block of `gramians`, and 0 for the
            states that were pre-reduced. Tight Gramians are made for this one order, so their
            values say nothing about other orders.
        bound: A bound on the error in `norm`, or None if the method proves none.
        norm: What `bound` and `error()` measure: "hinf" is the H∞ norm of G - Gr.
        certified: Whether the bound's hypotheses were checked on the computed matrices.
        sampled: Whether `error()` is a lower estimate from samples, as for a large sparse model.
        lower_bound: An error that no model of this total order can beat, or None if not known.
        stable: Whether the reduced model, or its closed loop, is stable.
        notes: What the package decided for the user.
        parts: The summands of `bound`.
        objective, frequency: The LMI objective, and the g of the bilinear map if one was used.
        alpha: The α of `unstable="alpha"` and of its norm "hinf-alpha"; otherwise None.
        band: The frequencies of the norm "band"; otherwise None.
        statistics: A record of each LMI solve.
        rounds: The bound after each step of `objective="tight"`.
        certificate: All that is needed to recheck the bound without a solver, or None.
    """

    model: Model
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
    _original_order: int | tuple[int, ...] = 0
    _measure: Callable[[], float] = field(default=float)
    _error_system: Callable[[], System] | None = None
    # Of the default method: its LMI solve, whether or not that gave the model.
    _lmi: "LmiSolve | None" = None
    # Whether the bound is a measurement that still awaits the bounded-real proof.
    _unproven: bool = False
    # If accurate Gramians are all that the bound rests on: the gap between their values at the cut.
    _gap: float = 0.0
    # What the norms "relative" and "coprime" depend on, as in `Claim`.
    _beta: float | None = None
    _feedback: tuple[Array, Array] | None = None
    _weights: Weights | None = None
    _start: "Callable[[], Reduction] | None" = None
    # The error before refinement, if that has changed the model.
    _start_error: float | None = None

    @cached_property
    def start(self) -> "Reduction | None":
        """The result before refinement, or None. Its bound is proven when it is first read."""
        return None if self._start is None else self._start()

    @cached_property
    def error_system(self) -> System | None:
        """The stable model whose H∞ norm is the error in `norm`.

        It is None where the error is sampled or infinite, or is measured on the boundary only.
        """
        if self._error_system is None or self.sampled or self.norm in ("linf", "band"):
            return None
        system = self._error_system()
        return system if is_stable(system) else None

    def noting(self, *notes: str) -> "Reduction":
        return replace(self, notes=(*self.notes, *notes))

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
        if self._lmi is not None:
            vars(self).update(self._lmi.record())  # the solve may have run only now
        copies = (
            sp.csr_array(X, copy=True) if is_sparse(X) else X.copy()
            for X in self.certificate.gramians
        )
        return Gramians(*map(read_only, copies))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Pickling unlocks arrays.
        for values in self.values if isinstance(self.values, tuple) else [self.values]:
            read_only(values)

    def error(self) -> float:
        """The measured error in `norm`, or a lower estimate if `sampled`. It is computed once."""
        return self._error

    @cached_property
    def _error(self) -> float:
        return self._measure()

    def to_dict(self) -> dict[str, Any]:
        """The figures under their field names, ready for strict JSON."""
        names = ["order", "method", "objective", "values", "bound", "norm", "certified"]
        names += ["sampled", "lower_bound", "stable", "frequency", "alpha", "band", "notes"]
        fields = {name: getattr(self, name) for name in names}
        fields["refined"] = self._start_error is not None
        fields["parts"] = dict(self.parts)
        fields["rounds"] = [step._asdict() for step in self.rounds]
        fields["statistics"] = [asdict(record) for record in self.statistics]
        return {name: plain_values(value) for name, value in fields.items()}

    def summary(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed summary."""
        objective = f", {self.objective} objective" if self.method in _LMI_METHODS else ""
        lines = [
            ("method", self.method + objective + ", refined" * (self._start_error is not None)),
            ("order", f"{written_orders(self._original_order)} → {written_orders(self.order)}"),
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
        if self.lower_bound is not None:
            lines.append(("lower bound", rounded_down(self.lower_bound) + self._closeness()))
        lines.append(("stable", "yes" if self.stable else "no"))
        return lines + [("note", note) for note in self.notes]

    def _closeness(self) -> str:
        """What the lower bound says about this model."""
        if not (self.lower_bound and self.bound):
            return ""
        ratio = self.bound / self.lower_bound
        if isinstance(self.order, tuple) and ratio >= 2:  # the wiring may be what stands in the way
            return " (for any model of this total order, even one that gives up the structure)"
        gap = f"{math.ceil(100 * (ratio - 1))}% above" if ratio < 2 else f"{ratio:.3g} times"
        return f" (no model of this order has a smaller error; the bound is {gap} this)"

    def __repr__(self) -> str:
        return printable("\n".join(f"{label:<13}{text}" for label, text in self.summary()))

    def _repr_html_(self) -> str:
        return html_table(self.summary(), caption=repr(self.model))


class LmiSolve:
    """The result of an LMI method, or a call that gives it and runs only when it is asked for."""

    def __init__(self, solve: Reduction | Callable[[], Reduction]) -> None:
        self._solve: Reduction | Callable[[], Reduction] | None = solve

    @property
    def result(self) -> Reduction | None:
        """The result if it is there, without running the solve."""
        return self._solve if isinstance(self._solve, Reduction) else None

    def __call__(self) -> GramianCertificate | None:
        """The certificate of the solve, or None if that fails."""
        if callable(self._solve):
            try:
                self._solve = self._solve()
            except LmimorError:
                self._solve = None
        certificate = None if self.result is None else self.result.certificate
        return certificate if isinstance(certificate, GramianCertificate) else None

    def record(self) -> dict[str, Any]:
        """The fields of a `Reduction` that describe the solve, if it has run."""
        names = ("objective", "frequency", "statistics", "rounds") if self.result else ()
        return {name: getattr(self.result, name) for name in names}

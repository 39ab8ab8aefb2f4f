"""Several methods on one model, with errors that can be compared."""

import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lmimor import limits
from lmimor.api import METHODS
from lmimor.errors import InputError, LmimorError, ProblemTooLargeError
from lmimor.formatting import aligned, html_table, plain_values, rounded_up, written_orders
from lmimor.hints import meant
from lmimor.measures.error_norms import NORM_NAMES, Performance
from lmimor.measures.low_rank import suits_low_rank
from lmimor.measures.norms import hinf_error, hinf_norm, is_stable, linf_error
from lmimor.measures.peak.sampling import sampled_error
from lmimor.methods.method import Method
from lmimor.methods.sandberg.extended import EXTENDED, GENERALIZED, analyze_with_lmis
from lmimor.models.interconnection import Interconnection, Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.progress import stage
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Request, Tolerance, model_for
from lmimor.reduction.result import Reduction
from lmimor.reduction.starts import Starts
from lmimor.spelling import printable
from lmimor.systems.descriptor import proper_form
from lmimor.systems.splitting import split_at_boundary
from lmimor.validation import choice


@dataclass(frozen=True)
class Row:
    """What one method gave.

    Attributes:
        method: The method that was asked.
        result: Its `Reduction`, or None if it does not apply or failed.
        error: The error of G - Gr in the comparison's norm, or None if it was not measured.
        sampled: Whether `error` is a lower estimate from samples.
        seconds: The wall time of the reduction, without the measurement.
        reason: Why `result` or `error` is None.
    """

    method: str
    result: Reduction | None
    seconds: float
    error: float | None = None
    sampled: bool = False
    reason: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A row for each method, also reached as `comparison["balanced"]`. It prints as a table.

    Attributes:
        rows: In the order in which the methods ran.
        norm: That of every row's `error`: "hinf", or "linf" unless the model is known to be stable.
            It is "band" with a band, and "performance" with that goal.
    """

    rows: tuple[Row, ...]
    norm: str

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, method: str) -> Row:
        rows = {row.method: row for row in self.rows}
        return rows[choice("method", method, rows)]

    def to_dict(self) -> dict[str, Any]:
        """The table, ready for strict JSON: what is missing or infinite is None."""
        return {"error_norm": self.norm, "rows": [_fields(row) for row in self.rows]}

    def _table(self) -> list[list[str]]:
        """The headings, and the cells of each method that gave a result."""
        headings = {"band": "error in the band", Performance.key: "loop's H∞ norm"}
        error = headings.get(self.norm, f"{NORM_NAMES[self.norm]} error")
        cells = [_cells(row, row.result) for row in self.rows if row.result is not None]
        return [["method", "order", "bound", "norm of bound", error, "stable", "time"], *cells]

    def _remarks(self) -> list[tuple[str, str]]:
        """The reasons, each once, after the methods that share it."""
        methods: dict[str, list[str]] = {}
        for row in self.rows:
            if row.reason is not None:
                methods.setdefault(row.reason, []).append(row.method)
        remarks = [(", ".join(names), reason) for reason, names in methods.items()]
        if any(row.sampled for row in self.rows):
            remarks.insert(0, ("≥", "The error was sampled, which gives a lower estimate."))
        return remarks

    def __repr__(self) -> str:
        remarks = "\n".join(f"{names}: {text}" for names, text in self._remarks())
        return "\n\n".join(filter(None, [aligned(self._table()), printable(remarks)]))

    def _repr_html_(self) -> str:
        return "\n".join(html_table(rows) for rows in (self._table(), self._remarks()) if rows)


def compare(
    model: Any,
    order: Order = None,
    *,
    tol: Tolerance = None,
    methods: str | Iterable[str] | None = None,
    **options: Any,
) -> Comparison:
    """Reduce a model by several methods, and tabulate order, bound, error, stability and time.

    Each bound is in its method's own norm, but each error is the H∞ norm of G - Gr. For an unstable
    model that is infinite, so the error is then the L∞ norm, the peak gain over all frequencies.
    With a `band` it is the peak within that, and with goal="performance" the reduced loop's own
    H∞ norm.
    A method that does not apply, or fails, gets a row with the reason.

    Args:
        model, order, tol: As for `reduce`. Each method takes `tol` in its own norm.
        methods: Their names. By default all run, but "auto" only on a loop, the LMI methods only
            where they are quick, and those that need dense matrices not on a large sparse model.
        **options: As for `reduce`. Each goes to the methods that have it.

    Raises:
        InputError: if the model, the order or a name cannot be used, or no method has an option.
    """
    partitioned = Partitioned.of(model_for(model, order, options), options.get("blocks"))
    chosen = _chosen(methods, isinstance(partitioned.model, Interconnection))
    known = sorted({name for method in chosen for name in method.accepted(options)})
    for name in sorted(options.keys() - known):
        raise InputError(
            f"None of the methods has an option {name!r}."
            f"{meant(name, [*known, 'order', 'tol', 'methods'])} They have: {', '.join(known)}."
        )
    if np.iterable(options.get("untouched")) and not isinstance(options["untouched"], str):
        options["untouched"] = tuple(options["untouched"])  # an iterator would serve only once
    if (order is not None or tol is not None) or options.get("margin") is None:
        Request.of(partitioned, order, tol, options.get("untouched", ()))
    asked = None if options.get("band") is None else "band"
    own_norm = str(options.get("goal")).lower() == Performance.key
    ruler = _Ruler(partitioned.model, Performance.key if own_norm else asked)
    rows = []
    for done, method in enumerate(chosen):
        with stage(f"{method.name} ({done + 1} of {len(chosen)})", share=done / len(chosen)):
            rows.append(ruler.measured(_attempt(method, partitioned.model, order, tol, options)))
    return Comparison(tuple(rows), ruler.norm)


def _chosen(names: str | Iterable[str] | None, is_loop: bool) -> list[Method]:
    if names is None:
        return [_limited(method) for name, method in METHODS.items() if is_loop or name != "auto"]
    listed = names if np.iterable(names) and not isinstance(names, str) else [names]
    unique = dict.fromkeys(choice("method", name, METHODS) for name in listed)
    if not unique:
        raise InputError("methods is empty. Name at least one, or leave it out to run all.")
    return [METHODS[name] for name in unique]


def _limited(method: Method) -> Method:
    """The method, but refusing work that would hold up the whole table."""
    if method in (EXTENDED, GENERALIZED):
        return replace(method, build=partial(analyze_with_lmis, method.name, limits.LMI_WORK))
    if not method.always_dense:
        return method

    def build(source: FactoredModel, **options: Any) -> Analysis | Starts:
        if source.is_low_rank:
            raise ProblemTooLargeError(
                f"The method needs dense matrices of {source.model.order:,} states. Name it in "
                "methods= to run it all the same."
            )
        return method.build(source, **options)

    return replace(method, build=build, options_of=method)


def _attempt(
    method: Method, model: Model, order: Order, tol: Tolerance, options: Mapping[str, Any]
) -> Row:
    own = {name: options[name] for name in options.keys() & method.accepted(options)}
    if own.get("margin") is not None:  # it takes the place of an order
        order = tol = None
    start = time.perf_counter()
    try:
        result = method.reduce(model, order, tol, own)
    except LmimorError as failure:
        reason = re.sub(f"^method={method.name!r}", "The method", str(failure))
        return Row(method.name, None, time.perf_counter() - start, reason=reason)
    return Row(method.name, result, time.perf_counter() - start)


class _Ruler:
    """Measures the errors of all reductions of one model in one norm."""

    def __init__(self, model: Model, asked: str | None) -> None:
        self._model, self.norm = model, asked or "linf"
        with suppress(LmimorError), stage("checking stability"):
            if not asked and is_stable(model):
                self.norm = "hinf"

    def measured(self, row: Row) -> Row:
        if row.result is None:
            return row
        try:
            with stage("measuring the error"):
                error, sampled = self._error(row.result)
        except LmimorError as failure:
            return replace(row, reason=f"The error was not measured. {failure}")
        return replace(row, error=error, sampled=sampled and bool(np.isfinite(error)))

    def _error(self, result: Reduction) -> tuple[float, bool]:
        if self.norm == Performance.key != result.norm:
            return hinf_norm(result.model), False
        if self.norm in ("band", Performance.key):
            return result.error(), result.sampled
        if self.norm == "hinf" and not result.stable:
            return np.inf, False
        # Only the result's own measurement cancels the unstable poles that it has kept.
        if result.norm in ("hinf", "linf", "hinf-visible") and np.isfinite(result.error()):
            return result.error(), result.sampled
        if result.sampled or suits_low_rank(self._model):
            return sampled_error(self._model, result.model), True
        if self.norm == "hinf":
            return hinf_error(self._model, result.model), False
        if self._model_is_marginal or _is_marginal(result.model):
            return sampled_error(self._model, result.model), True
        return linf_error(self._model, result.model), False

    @cached_property
    def _model_is_marginal(self) -> bool:
        return _is_marginal(self._model)


def _is_marginal(model: Model) -> bool:
    """Whether a pole lies on the stability boundary, where level sets cannot find a peak."""
    return split_at_boundary(proper_form(as_system(model))).marginal


def _cells(row: Row, result: Reduction) -> list[str]:
    bound, norm = "none", ""
    if result.bound is not None:
        bound = rounded_up(result.bound)
        norm = NORM_NAMES[result.norm] + (
            "" if result.evidence == "proof" else f", {result.evidence}"
        )
    return [
        row.method if row.method == result.method else f"{row.method} ({result.method})",
        written_orders(result.order),
        bound,
        norm,
        "unknown" if row.error is None else f"{'≥ ' if row.sampled else ''}{row.error:.4g}",
        "yes" if result.stable else "no",
        f"{row.seconds:.3f} s",
    ]


def _fields(row: Row) -> dict[str, Any]:
    names = ("order", "bound", "norm", "certified", "evidence", "stable", "notes")
    fields = {"method": row.method} | {name: getattr(row.result, name, None) for name in names}
    fields |= {name: getattr(row, name) for name in ("error", "sampled", "seconds", "reason")}
    return {name: plain_values(value) for name, value in fields.items()}

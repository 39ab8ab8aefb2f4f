"""The plots that justify an order: singular values, and bounds and errors against the order."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from numbers import Integral
from textwrap import shorten
from typing import TYPE_CHECKING, Any

import numpy as np

from lmimor import limits
from lmimor.arrays import EPS, Array
from lmimor.errors import CertificateError, InfeasibleError, InputError, SolverError
from lmimor.measures.error_norms import NORM_NAMES, Performance
from lmimor.plotting.canvas import (
    FULL,
    axes,
    legend,
    literal,
    measured_label,
    method_name,
    norm_label,
    notice,
    remark,
    whole_ticks,
)
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order
from lmimor.reduction.result import Reduction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More subsystems than this share a colour.
_NAMED_BLOCKS = 10
_DEFAULT_ORDERS, _HIGHEST_ORDER = 12, 60


def values(result_or_analysis: Reduction | Analysis, ax: "Axes | None" = None) -> "Axes":
    """The method's singular values, with one curve for each subsystem.

    Those of the states that a result removed are hollow. Infinite values are triangles on the
    upper edge, and those that are zero or negligible are counted above the plot.
    """
    given = result_or_analysis
    if not isinstance(given, Reduction | Analysis):
        raise InputError(
            f"A value of type {type(given).__name__} has no singular values to plot. Pass the "
            "result of lmimor.reduce or lmimor.analyze."
        )
    if isinstance(given, Reduction) and given.members:
        raise InputError("Each member has singular values of its own. Pass result.members[i].")
    ax, blocks = axes(ax), _blocks(given)
    is_result = isinstance(given, Reduction)
    kept = np.atleast_1d(given.order) if isinstance(given, Reduction) else list(map(len, blocks))
    every = np.concatenate(blocks)
    floor = EPS * every[np.isfinite(every)].max(initial=0.0)
    many = len(blocks) > _NAMED_BLOCKS
    for index, (block, name) in enumerate(zip(blocks, _block_names(given), strict=True)):
        places = np.arange(1, len(block) + 1)
        shown = np.isfinite(block) & (block > floor)
        filled, infinite = shown & (places <= kept[index]), places[np.isinf(block)]
        style: dict[str, Any] = {"color": "C0" if many else f"C{index}", "linewidth": 0.8}
        style |= {"markersize": 5 if shown.sum() <= 60 and not many else 3, "markeredgewidth": 0.8}
        if many:
            name = "" if index else f"{len(blocks)} subsystems"
        elif is_result and len(block):
            name += f", {kept[index]} of {len(block)} kept"
        face = "white" if is_result else style["color"]
        ax.plot(places[shown], block[shown], "o-", markerfacecolor=face, **style)
        ax.plot(
            places[filled], block[filled], "o", label=name * bool(len(block)), zorder=3, **style
        )
        if len(infinite):
            edge: dict[str, Any] = {
                "transform": ax.get_xaxis_transform(),
                "clip_on": False,
                "markersize": 8,
            }
            ax.plot(infinite, np.ones(len(infinite)), "^", **style | edge)
    # An LMI method gives 0 for a state that it pre-reduced, however large its Hankel value.
    lmis = ("extended", "generalized", "Hankel")  # the last is from with_ordinary_values
    from_lmis = isinstance(given, Reduction) and given.method in lmis
    small = "pre-reduced or negligible" if from_lmis else "negligible"
    counts = {"infinite (▲)": np.isinf(every).sum(), small: (every <= floor).sum()}
    if not len(every):
        notice(ax, "no singular values")
        return ax
    remark(ax, ", ".join(f"{count:,} {what}" for what, count in counts.items() if count))
    if floor:
        ax.set_yscale("log")
    ax.set(xlabel="state", ylabel="singular value")
    whole_ticks(ax)
    legend(ax)
    return ax


def with_ordinary_values(result: Reduction) -> Reduction:
    """A tight result with its working model's ordinary values, which hold for every order.

    Its own values are made for one order, and all the discarded ones are equal.
    """
    tight = result.objective == "tight" and result.method in ("extended", "generalized")
    proof = result.certificate.proof if tight and result.certificate is not None else None
    if proof is None or proof.statement.sparse:
        return result
    own, working = _blocks(result), FactoredModel(proof.statement.model)
    if len(own) != len(working.model.blocks) or np.isinf(np.concatenate(own)).any():
        return result  # the working model stands for a weighted or an unstable one
    found = tuple(
        np.pad(balancing.values, (0, len(block) - len(balancing.values)))
        for balancing, block in zip(working.balancings, own, strict=True)
    )
    return replace(
        result, values=found if isinstance(result.values, tuple) else found[0], method="Hankel"
    )


def _blocks(given: Reduction | Analysis) -> tuple[Array, ...]:
    found = given.values
    return found if isinstance(found, tuple) else (found,)


def _block_names(given: Reduction | Analysis) -> list[str]:
    found = given.values
    if not isinstance(found, tuple):
        return [literal(given.method)]
    model = given.model if isinstance(given, Reduction) else given._source.model.model
    if parts := getattr(model, "subsystems", ()):
        return [literal(part.name or f"subsystem {index}") for index, part in enumerate(parts)]
    return [f"block {index}" for index in range(len(found))]


def members(result: Reduction, ax: "Axes | None" = None) -> "Axes":
    """The bound and the measured figure of each member of a family.

    With goal="performance" the norm of each original loop is drawn too.
    """
    if not (isinstance(result, Reduction) and result.members):
        raise InputError("result has no members to plot. Pass that of lmimor.reduce on a Family.")
    ax, each, places = axes(ax), result.members, range(len(result.members))
    drawn = _curve(ax, places, [r.original_norm for r in each], "s-", FULL, "original loop")
    drawn |= _figures(ax, places, each, "C0", "")
    drawn |= _curve(ax, places, [r.lower_bound for r in each], "^:", FULL, "lower bound")
    unstable = [str(index) for index, r in enumerate(each) if not r.stable]
    remark(ax, f"unstable: {shorten(', '.join(unstable), 50, placeholder=' …')}" * bool(unstable))
    ax.set(xlabel="member", ylabel=norm_label(result.norm))
    return _finished(ax, drawn)


def bounds(
    analysis_or_results: Analysis | Reduction | Iterable[Reduction],
    orders: Iterable[Order] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The bound, the measured error and the lower bound against the total order.

    The floor is drawn too, for tuned results where it takes seconds, and wherever it is known.

    With goal="performance" it shows the loop's own norm against the order of the reduced
    subsystems, and the original's norm as a line. A family has its worst member's figures.

    Args:
        analysis_or_results: An analysis, or results of one model. Each method gets a colour.
        orders: Those to reduce an analysis to. By default there are up to twelve, without any
            that the method refuses. They are run in rising order. goal="performance" needs them.
    """
    results = _results(analysis_or_results, orders)
    place, xlabel = _places(results)
    results.sort(key=place)
    ax = axes(ax)
    norms = list(dict.fromkeys(result.norm for result in results))
    groups: dict[tuple[str, str], list[Reduction]] = {}
    names = [method_name(result) for result in results]
    if isinstance(analysis_or_results, Analysis) and len(set(names)) > 1:
        # The default method's best start differs from order to order.
        names = [literal(analysis_or_results.method)] * len(names)
    for name, result in zip(names, results, strict=True):
        groups.setdefault((name, result.norm), []).append(result)
    drawn = False
    for index, ((method, norm), group) in enumerate(groups.items()):
        method += f", {NORM_NAMES[norm]}" * (len(norms) > 1)
        drawn |= _figures(ax, list(map(place, group)), group, f"C{index}", f"{method}: ")
    if original := next((r.original_norm for r in results if r.original_norm), None):
        ax.axhline(original, color=FULL, linewidth=1.6, label=f"original loop: {original:.4g}")
    for norm in norms:
        group = [result for result in results if result.norm == norm]
        label = "lower bound" + f", {NORM_NAMES[norm]}" * (len(norms) > 1)
        floors = [r.lower_bound for r in group]
        drawn |= _curve(ax, list(map(place, group)), floors, "^:", FULL, label)
        quick = {place(r): r for r in group if _has_quick_floor(r)}
        drawn |= _curve(ax, list(quick), [r.floor() for r in quick.values()], "^-", FULL, "floor")
    errors = np.array([result.error() for result in results])
    hidden = {"zero": np.sum(errors == 0), "infinite": np.isinf(errors).sum()}
    noun = (
        "error" if Performance.key not in norms else "norm" if len(norms) == 1 else "error or norm"
    )
    remark(ax, ", ".join(f"{what} {noun} at {n} of the orders" for what, n in hidden.items() if n))
    ax.set(xlabel=xlabel, ylabel=norm_label(norms[0]) if len(norms) == 1 else noun)
    return _finished(ax, drawn)


def _has_quick_floor(result: Reduction) -> bool:
    """Or one that is already known. Beside a method that takes no time, none is quick."""
    is_tuned = result._history.start is not None or bool(result.members)
    return "_floor" in vars(result) or (is_tuned and result._floor_seconds() <= limits.QUICK_FLOOR)


def _places(results: Sequence[Reduction]) -> tuple[Callable[[Reduction], int], str]:
    """Where a result stands on the axis of orders, and that axis's label."""
    first = (results[0].members or results)[0]
    shapes = {np.shape(result.order) for result in results}
    if all(r.norm == Performance.key for r in results) and len(shapes) == 1:
        # The plant is part of the goal, so its states do not count.
        full = np.array(first._history.original_order)
        reduced = np.any([np.array(result.order) < full for result in results], axis=0)
        if reduced.any():
            names = list(compress(_block_names(first), reduced))
            label = f"order of {names[0] if len(names) == 1 else 'the reduced subsystems'}"
            return lambda result: int(np.array(result.order)[reduced].sum()), label
    return lambda result: max(each.model.order for each in result.members or [result]), "order"


def _figures(
    ax: "Axes", places: Sequence[int], results: Sequence[Reduction], color: str, prefix: str
) -> bool:
    measured = measured_label(results[0].norm, any(result.sampled for result in results))
    drawn = False
    for label, style, heights in (
        ("bound", "v--", [r.bound if r.certified else None for r in results]),
        ("estimate", "1:", [None if r.certified else r.bound for r in results]),
        (measured, "o-", [r.error() for r in results]),
    ):
        drawn |= _curve(ax, places, heights, style, color, prefix + label)
    return drawn


def _finished(ax: "Axes", drawn: bool) -> "Axes":
    if drawn:
        ax.set_yscale("log")
    whole_ticks(ax)
    legend(ax)
    return ax


def _curve(
    ax: "Axes",
    places: Sequence[int],
    heights: Sequence[float | None],
    style: str,
    color: str,
    label: str,
) -> bool:
    """Draw what a logarithmic axis can show, and tell whether that is anything."""
    x, y = np.array(places), np.array(heights, float)
    shown = np.isfinite(y) & (y > 0)
    if shown.any():
        ax.plot(x[shown], y[shown], style, color=color, markersize=5, linewidth=1.1, label=label)
    return bool(shown.any())


def _results(given: Any, orders: Any) -> list[Reduction]:
    if isinstance(given, Analysis):
        if orders is None and getattr(given, "_norm", None) == Performance():
            raise InputError(
                'goal="performance" needs orders that leave the plant untouched. Give them, as '
                "orders=[(None, r) for r in range(1, 8)]."
            )
        if orders is None:
            return _at_default_orders(given)
        if not np.iterable(orders) or not (orders := list(orders)):
            raise InputError(f"orders is {orders!r}. Give one or more orders, as range(2, 20, 2).")
        # Each result is a start for the next, which then is no worse.
        return [given.reduce(order) for order in sorted(orders, key=_states_named)]
    if orders is not None:
        raise InputError("orders applies to an analysis only. Leave it out for results.")
    # Not np.iterable, which holds for any model that can be indexed.
    results = list(given) if isinstance(given, Iterable) else [given]
    if not results or not all(isinstance(result, Reduction) for result in results):
        raise InputError(
            f"A value of type {type(given).__name__} has no bounds to plot. Pass the result of "
            "lmimor.analyze, or a list of one or more results of lmimor.reduce."
        )
    return results


def _states_named(order: Any) -> int:
    entries = list(order.values()) if isinstance(order, Mapping) else order
    return sum(int(n) for n in np.array(entries, object).flat if isinstance(n, Integral))


def _at_default_orders(analysis: Analysis) -> list[Reduction]:
    every = np.concatenate(_blocks(analysis))
    least, finite = int(np.isinf(every).sum()), every[np.isfinite(every)]
    useful = int(np.sum(finite > 1e-8 * finite.max(initial=0.0))) or analysis._source.model.order
    span = min(useful, _HIGHEST_ORDER * len(_blocks(analysis)))
    last = max(min(least + span, analysis._source.model.order - 1), least)
    # Even steps do not cut through pairs of complex poles.
    step = 1 if last - least <= _DEFAULT_ORDERS else 2 * -((least - last) // (2 * _DEFAULT_ORDERS))
    results = []
    for order in range(least + step, last + 1, step):
        with suppress(InputError, InfeasibleError, SolverError, CertificateError):
            results.append(analysis.reduce(order))
    return results or [analysis.reduce(last)]

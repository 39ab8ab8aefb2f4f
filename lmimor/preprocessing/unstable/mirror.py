"""Reduce the stable part and the mirror image of the anti-stable part side by side."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lmimor.arrays import EPS, Array
from lmimor.equations.schur import boundary_distance
from lmimor.errors import UnstableError
from lmimor.measures.error_norms import Linf
from lmimor.measures.norms import poles
from lmimor.measures.peak.distance import rounding_allowance
from lmimor.models.interconnection import as_system
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.unstable.keep import sample_time_hint
from lmimor.reduction.analysis import Analysis, BadCutError
from lmimor.reduction.candidate import BoundPart, Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders, Request, StateRanking
from lmimor.reduction.starts import Builder, Starts
from lmimor.systems.realization import solve_regular
from lmimor.systems.splitting import BoundarySplit
from lmimor.systems.system import System
from lmimor.validation import counted

_NEW_D = (
    "In discrete time, reducing the anti-stable part changes the feedthrough D. "
    'unstable="keep" does not.'
)
_SIDES = ("Stable part", "Anti-stable part")


class MirrorAnalysis(Analysis):
    """G = Gs + Gu, and the method reduces Gs and the stable Gu(-s), or Gu(1/z).

    The Gramians of the two are the diagonal blocks of those that integrals over frequency define
    for G, so with "balanced" this is their balanced truncation. The two share the order by the
    size of their values.

    Assumes: no pole on the stability boundary.
    Bound: the sum of the method's two bounds, on the peak gain of G - Gr on that boundary.
    Reference: Zhou, Salomon and Wu (1999), as cited by Benner and Quintana-Ortí.
    """

    _norm = Linf()

    def __init__(
        self,
        source: FactoredModel,
        split: BoundarySplit,
        build: Builder,
        best: Callable[[Starts, Request], Candidate],
    ) -> None:
        """`best` makes the candidate of one side from its starts, with any refinement."""
        super().__init__(source)
        self._split, self._best = split, best
        image = None if split.marginal else mirrored(split.outer)
        if image is None:
            distances = np.abs(boundary_distance(split.poles, split.outer.is_discrete))
            raise UnstableError(
                f'unstable="mirror" cannot mirror the pole at {split.poles[distances.argmin()]:.6g}'
                ', which is on the stability boundary to rounding. Use "keep", "alpha" or '
                '"coprime".'
            )
        self._substitutes = (split.inner, image)
        sources = [source.derived(Partitioned.of(part)) for part in self._substitutes]
        self._inner = [Starts.of(build(each)) for each in sources]
        self.method = self._inner[0].method
        self._preface = tuple(note for side in self._inner for note in side.analysis._preface)

    @cached_property
    def _ranking(self) -> StateRanking:
        return StateRanking(
            [side.source.padded(side.values())[0] for side in self._inner], frozenset()
        )

    def _values(self) -> Sequence[Array]:
        return [self._ranking.values]

    @cached_property
    def _lower_bounds(self) -> list[float]:
        """Any model shares its states between the sides, and errs by each side's next value."""
        each = [
            side.analysis._lower_bound(order) or 0.0
            for side, part in zip(self._inner, self._substitutes, strict=True)
            for order in range(part.order)
        ]
        return [*sorted(each, reverse=True), 0.0]

    def _lower_bound(self, order: int) -> float | None:
        return max(0.0, self._lower_bounds[order] - self._split.rounding)

    def _result(
        self, reduced: Partitioned, parts: Sequence[BoundPart] | None, **fields: Any
    ) -> Candidate:
        return super()._result(reduced, parts, **{"stable": not self._split.outer.order} | fields)

    def _truncate(self, orders: Orders) -> Candidate:
        shares = self._ranking.orders(orders[0])
        results = [
            self._best(side, Request((share,)))
            for side, share in zip(self._inner, shares, strict=True)
        ]
        stable, image = (as_system(result.model) for result in results)
        untouched = image is self._substitutes[1]
        anti_stable = self._split.outer if untouched else mirrored(image)
        if anti_stable is None or self._escapes(anti_stable):
            raise BadCutError(
                f"Order {orders[0]} puts a pole of the anti-stable part at infinity. "
                "Choose another order."
            )
        reduced = (anti_stable + stable).replace(name=stable.name)
        rounding = self._split.rounding
        if image.is_discrete and not untouched:
            rounding += _inversion_allowance(self._substitutes[1], image, anti_stable)
        changed = {
            side: result
            for side, result, part in zip(_SIDES, results, self._substitutes, strict=True)
            if result.model is not part
        }
        lead = next(iter(changed.values()))
        return self._result(
            Partitioned.of(reduced),
            _summed(results, rounding),
            method=lead.method,
            objective=lead.objective,
            stable=results[0].stable and not image.order,
            statistics=results[0].statistics + results[1].statistics,
            notes=(
                *self._notes(results, changed),
                *[_NEW_D] * (reduced.is_discrete and not untouched),
            ),
            is_measured=any(result.is_measured for result in results),
        )

    def _escapes(self, anti_stable: System) -> bool:
        """Whether a pole is the reciprocal of little more than rounding noise."""
        farthest = np.abs(self._split.poles).max(initial=0.0) / np.sqrt(EPS)
        return anti_stable.is_discrete and bool(np.any(np.abs(poles(anti_stable)) > farthest))

    def _notes(self, results: list[Candidate], changed: dict[str, Candidate]) -> tuple[str, ...]:
        sizes = [part.order for part in self._substitutes]
        hint = sample_time_hint(self._split)
        notes = [
            f"Reduced the stable part from {counted(sizes[0], 'state')} to {results[0].order}, "
            f"and the anti-stable part from {sizes[1]} to {results[1].order}.{hint}"
        ]
        notes += [
            type(note)(f"{side}: {note}")
            for side, result in changed.items()
            for note in result.notes
        ]
        return tuple(notes)


def mirrored(system: System) -> System | None:
    """G(-s), or G(1/z), of a standard-form model; None if that is not proper."""
    A, B, C, D = system.A, system.B, system.C, system.D
    if not system.is_discrete or not system.order:
        return system.replace(A=-A, C=-C)
    inverse = solve_regular(A, np.eye(system.order))
    if inverse is None:
        return None
    return system.replace(A=inverse, B=inverse @ B, C=-C @ inverse, D=D - C @ inverse @ B)


def _inversion_allowance(image: System, reduced_image: System, anti_stable: System) -> float:
    """What inverting A, before the reduction and after it, may add to the error."""
    sides = [part for part in (image, reduced_image) if part.order]
    magnified = sum(rounding_allowance(part) * np.linalg.cond(part.A) for part in sides)
    return float(magnified + rounding_allowance(anti_stable))


def _summed(results: Sequence[Candidate], rounding: float) -> list[BoundPart] | None:
    if any(result.bound is None for result in results):
        return None
    totals: dict[str, float] = {}
    for name, value in (part for result in results for part in result.parts):
        totals[name] = totals.get(name, 0.0) + value
    return [*map(BoundPart, totals, totals.values()), BoundPart("splitting", rounding)]

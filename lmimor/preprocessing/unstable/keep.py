"""Keep the unstable part of a model as it is, and reduce the rest."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from lmimor.arrays import Array
from lmimor.equations.schur import boundary_distance
from lmimor.errors import InputError, UnstableError
from lmimor.measures.error_norms import HINF, Band, Norm
from lmimor.measures.norms import poles
from lmimor.models.interconnection import Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.unstable.base import StableSubstitute
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Request
from lmimor.systems.hidden import hidden_poles_hint
from lmimor.systems.splitting import BoundarySplit
from lmimor.validation import counted

# How a method's messages state the order of a model, and the one that was asked for.
_ORDERS = re.compile(r"(?<!matrix of )(?<!factorization of )\b[Oo]rder (is )?\d+(, not \d+)?")


class StablePart(StableSubstitute):
    """G = Gu + Gs becomes Gr = Gu + Gsr, so that G - Gr = Gs - Gsr has the method's bound.

    Reference: Section 4.4 of Benner and Quintana-Ortí, "Model reduction based on spectral
    projection methods".
    """

    name = "the stable part"
    _rounding_name = "splitting"

    def __init__(self, given: FactoredModel, split: BoundarySplit) -> None:
        super().__init__(given, given.derived(Partitioned.of(split.inner)))
        if split.marginal and given.is_stable:  # a slow pole, which the split cannot tell from 0
            split = replace(split, marginal=False)
        self._split = split
        self._kept = split.outer.order
        distances = boundary_distance(split.poles, split.outer.is_discrete)
        self._kept_stable = int(np.count_nonzero(distances > 0))
        self._unstable = split.marginal or self._kept_stable < self._kept
        self._hint = ""
        if self._unstable:
            self._hint = sample_time_hint(split) + hidden_poles_hint(given.model.closed_loop())

    def there(self, request: Request) -> Request:
        if request.untouched:
            return Request(self.substitute.model.blocks)
        if request.tol is not None:
            return request
        order = sum(request.orders) if request.orders is not None else request.total or 0
        if order < self._kept:
            raise UnstableError(
                f"order is {order}, but {self._kept} of the model's poles lie on or beyond the "
                f"boundary and are kept. Ask for at least {self._kept} states, or pass "
                f'unstable="alpha" to reduce those poles too.{self._hint}'
            )
        return replace(request, orders=None, total=order - self._kept)

    def values(self, values: Sequence[Array]) -> Sequence[Array]:
        return [np.append(np.full(self._kept, np.inf), values[0])]

    def worded(self, message: str) -> str:
        def with_kept(orders: re.Match[str]) -> str:
            return re.sub(r"\d+", lambda order: str(int(order[0]) + self._kept), orders[0])

        return _ORDERS.sub(with_kept, message)

    def _restore(self, reduced: Model) -> Model:
        return (self._split.outer + as_system(reduced)).replace(name=self._split.outer.name)

    def _is_stable(self, result: Candidate, reduced: Model) -> bool:
        return result.stable and not self._unstable

    def _rounding(self, result: Candidate, reduced: Model) -> float:
        return self._split.rounding * result.norm.gain

    def norm(self, inner: Norm) -> Norm:
        return inner.for_unstable() if self._unstable else inner

    def _treated(self, result: Candidate, inner: Candidate) -> Candidate:
        notes = [
            f"Kept {counted(self._kept, 'pole')} on or beyond the boundary, and reduced the "
            f"stable part of {counted(self.substitute.model.order, 'state')} to "
            f"{inner.model.order}.{self._hint}"
        ]
        if self._split.marginal:
            notes.append(
                "The gain is infinite at a kept pole, so the bound and the error are those of the "
                "stable part. The kept part is the model's own, to rounding."
            )
        elif inner.stable and not isinstance(inner.norm, Band):
            error = inner.norm.for_unstable().error
            result = result.measured_by(partial(error, self.given.model.model, result.model))
        lower = None
        if inner.norm == HINF and inner.lower_bound is not None:
            # Another model could keep fewer poles, and more of the stable part.
            lower = self.substitute.lower_bound(result.model.order + self._kept_stable)
        return replace(result, notes=tuple(notes), lower_bound=lower)


def sample_time_hint(split: BoundarySplit) -> str:
    """A sentence for an unstable continuous model that would be stable in discrete time."""
    if split.outer.is_discrete or split.poles.real.max(initial=0.0) <= 0:
        return ""
    if np.abs(split.poles).max() >= 1 or np.abs(poles(split.inner)).max(initial=0.0) >= 1:
        return ""
    return " All poles lie inside the unit circle: if it is a discrete model, give dt."


def checked_boundary(boundary: Any, discrete: bool) -> float:
    least, most = (0.0, 1.0) if discrete else (float(np.finfo(float).min), 0.0)
    if isinstance(boundary, bool) or not isinstance(boundary, Real):
        valid = False
    else:
        valid = least <= float(boundary) <= most
    if not valid:
        wanted = "a modulus from 0 to 1" if discrete else "a real part of at most 0"
        raise InputError(
            f"boundary is {boundary!r}. Give {wanted}: the poles on and beyond it are kept."
        )
    return float(boundary)

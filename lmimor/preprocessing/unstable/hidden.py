"""Keep a loop's hidden modes on the stability boundary, and reduce the loop without them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lmimor import limits
from lmimor.arrays import Array
from lmimor.certificates.claim import Claim
from lmimor.errors import InputError
from lmimor.measures.error_norms import HINF, Norm, Visible
from lmimor.measures.low_rank import dense_is_affordable
from lmimor.models.cores import Cores
from lmimor.models.hidden_modes import Modes, has_hidden_modes, hidden_modes, poles_of, written
from lmimor.models.interconnection import Interconnection, Model
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.substitution import Substitution
from lmimor.progress import stage
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Request
from lmimor.systems.system import label
from lmimor.validation import counted

# A solve that grows by this factor, beside the size of A, may have met a pole.
_SINGULAR = 1e9
# How a method's messages state a total order, and the orders of all blocks.
_TOTALS = re.compile(r"\b[Oo]rder (is )?\d+(, not \d+)?(?!\d| \+)")
_LISTS = re.compile(r"(?<=\()\d+(, \d+)+(?=\))|\b\d+( \+ \d+)+")


class HiddenModes(Substitution):
    """The loop of `Cores`, which has the given loop's transfer function and is stable."""

    name = "the loop without its hidden modes"

    def __init__(self, given: FactoredModel, cores: Cores) -> None:
        super().__init__(given, given.derived(Partitioned.of(cores.loop)))
        self._cores, self._poles = cores, poles_of(cores.modes)
        self._original: Modes | None = None
        self.caveat = f"This is about {self.name}. "

    @classmethod
    def steps(cls, source: FactoredModel) -> list["HiddenModes"]:
        """One for the unseen modes and one for the unreached ones, where there are any."""
        steps, given = [], source.model.model
        for is_dual in (False, True):
            loop = source.model.model
            if not (isinstance(loop, Interconnection) and _may_have_some(source)):
                break
            with stage("seeking hidden modes"):
                cores = Cores.of(loop, is_dual)
            if cores is not None:
                steps.append(cls(source, cores))
                source = steps[-1].substitute
        return steps if steps and has_hidden_modes(given) else []

    def there(self, request: Request) -> Request:
        counts, blocks = self._cores.counts, self.substitute.model.blocks
        request = replace(request, untouched=request.untouched | {len(counts)})
        if request.orders is not None:
            orders = [n - count for n, count in zip(request.orders, counts, strict=True)]
            for index in (index for index, order in enumerate(orders) if order < 0):
                raise InputError(
                    f"The order of {label(self._cores.given.subsystems, index)} is "
                    f"{request.orders[index]}, but the loop's hidden modes need "
                    f"{counted(counts[index], 'state')} of it. Ask for at least that many."
                )
            return replace(request, orders=(*orders, blocks[-1]))
        if request.total is None:
            return request
        least = len(self._poles) + sum(blocks[index] for index in request.untouched)
        if request.total < least:
            raise InputError(
                f"order is {request.total}, but the loop's hidden modes and any untouched "
                f"subsystems need {counted(least, 'state')}. Ask for at least that many."
            )
        return replace(request, total=request.total - len(self._poles))

    def norm(self, inner: Norm) -> Norm:
        return Visible() if inner == HINF else inner

    def about(self, claim: Claim) -> Claim:
        if claim.hidden is not None:
            return claim
        self._original = self._original or hidden_modes(claim.original.model)
        return replace(claim, hidden=(self._original, hidden_modes(claim.reduced.model)))

    def values(self, values: Sequence[Array]) -> Sequence[Array]:
        pairs = zip(self._cores.counts, values, strict=False)
        return [np.append(np.full(count, np.inf), own) for count, own in pairs]

    def worded(self, message: str) -> str:
        def total(found: re.Match[str]) -> str:
            return re.sub(r"\d+", lambda order: str(int(order[0]) + len(self._poles)), found[0])

        def each(found: re.Match[str]) -> str:
            orders, counts = re.findall(r"\d+", found[0]), self._cores.counts
            if len(orders) != len(counts) + 1:
                return found[0]
            whole = (str(int(n) + count) for n, count in zip(orders, counts, strict=False))
            return (" + " if "+" in found[0] else ", ").join(whole)

        return _LISTS.sub(each, _TOTALS.sub(total, message))

    def _restore(self, reduced: Model) -> Model:
        assert isinstance(reduced, Interconnection)
        return self._cores.joined(reduced)

    def _amend(self, result: Candidate, inner: Candidate) -> Candidate:
        how = "the inputs do not reach" if self._cores.is_dual else "the outputs do not show"
        places = ", ".join(dict.fromkeys(map(written, self._poles)))
        note = (
            f"Kept {counted(len(self._poles), 'pole')} on the stability boundary, at {places}, "
            f"which {how}. The bound and the stability are those of the loops without such modes."
        )
        lower = None
        if inner.norm == HINF and inner.lower_bound is not None:
            # Another model of this order need not spend states on the modes.
            lower = self.substitute.lower_bound(result.model.order)
        notes = (note, *(type(each)(self.worded(each)) for each in result.notes))
        return replace(result, notes=notes, lower_bound=lower)


def _may_have_some(source: FactoredModel) -> bool:
    """A large network may never need its poles, so one sparse solve tests s = 0 or z = 1 first."""
    order = source.model.order
    if source.is_low_rank or not dense_is_affordable(order):
        return False
    if order > limits.EXACT_GRAMIANS:
        A = source.model.matrices(sparse=True)[0]
        M = sp.csc_array(A - sp.eye_array(order) * source.model.model.is_discrete)
        try:
            growth = np.abs(splu(M).solve(np.cos(np.arange(order) ** 2))).max()
        except RuntimeError:  # it is exactly singular
            return True
        if growth * abs(A).max() < _SINGULAR:
            return False
    return not source.is_stable

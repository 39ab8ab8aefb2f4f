"""A family's result, from those of its members."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lmimor.certificates.family import FamilyCertificate
from lmimor.models.family import Family
from lmimor.reduction.candidate import Caution, Measurement
from lmimor.reduction.result import Reduction


def joined(members: Sequence[Reduction], like: Reduction | None = None) -> Reduction:
    """One result from each member's. What is not the worst or the least of them is `like`'s."""
    worst = max(members, key=lambda each: np.inf if each.bound is None else each.bound)
    proofs = [each.certificate for each in members if each.certificate is not None]
    floors = [each.lower_bound for each in members if each.lower_bound is not None]
    common = [note for note in members[0].notes if all(note in each.notes for each in members)]
    own = (
        type(note)(f"Member {index}: {note}")
        for index, each in enumerate(members)
        for note in each.notes
        if note not in common and (isinstance(note, Caution) or each is worst)
    )
    return replace(
        like or worst,
        model=Family(each.model for each in members),
        bound=worst.bound,
        parts=worst.parts,
        certified=all(each.certified for each in members),
        sampled=any(each.sampled for each in members),
        stable=all(each.stable for each in members),
        lower_bound=max(floors, default=None),
        notes=(*common, *own),
        certificate=FamilyCertificate(tuple(proofs)) if len(proofs) == len(members) else None,
        _claim=None,
        _is_proven=all(each._is_proven for each in members),
        _measurement=Measurement(partial(_worst_error, tuple(members))),
        _history=(like or worst)._history._replace(start=None, lmi=None),
        _members=tuple(members),
    )


def _worst_error(members: Sequence[Reduction]) -> float:
    return max(each.error() for each in members)

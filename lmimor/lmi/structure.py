"""The structure imposed on the Gramians, and the size of the programs that follow from it."""

from dataclasses import dataclass, replace

import numpy as np

from lmimor.arrays import Array, slices
from lmimor.lmi.pattern import Pattern
from lmimor.lmi.solvers import ProgramSize
from lmimor.lmi.solvers.chordal import clique_tree

Links = tuple[tuple[int, int], ...]

# From this many blocks on, a model is a network, whose LMIs grow by their number.
MANY_BLOCKS = 8
# Kept states of a network up to which one full block on them is affordable.
_MOST_JOINED = 64


@dataclass(frozen=True)
class Structure:
    """R is block diagonal, and P is full or follows a graph.

    Attributes:
        kind: "generalized" or "extended".
        links: The pairs of blocks between which P is free, or None if it is full.
        kept: If given, R is r·I on the states of each block after its first `kept`, with one r
            for all blocks and no coupling to the kept states. Those are then free of structure
            too, as far as cost allows: the basis is fixed, so nothing more has to be balanced.
        corners: The number of models that share R. Each has its own P.
    """

    kind: str
    blocks: tuple[int, ...]
    links: Links | None = None
    kept: tuple[int, ...] | None = None
    corners: int = 1

    def patterns(self, scales: Array) -> dict[str, Pattern]:
        """The unknowns' patterns in the states x / scales."""
        order = sum(self.blocks)
        groups = [np.arange(span.start, span.stop) for span in slices(self.blocks)]
        if self.kept is None:
            patterns = {"R": Pattern.of(order, groups)}
        else:
            kept = [group[:count] for group, count in zip(groups, self.kept, strict=True)]
            tied = 1 / scales**2
            tied[np.concatenate(kept)] = 0
            free = [np.concatenate(kept)] if self._joins_kept else kept
            patterns = {"R": Pattern.of(order, free, tied=tied / tied.max())}
        if self.kind == "extended" and self.links is None:
            full = Pattern.of(order, [np.arange(order)])
            patterns["P"] = replace(full, owners=tuple(range(self.corners)))
        elif self.kind == "extended":
            patterns["P"] = Pattern.of(order, groups, self.links or ())
        return patterns

    @property
    def is_free(self) -> bool:
        """Whether nothing is imposed, so that every stable model has a solution."""
        is_whole = self.corners == 1 and sum(map(bool, self.blocks)) <= 1
        return is_whole and self.kept is None and self.links is None

    @property
    def _joins_kept(self) -> bool:
        """Without a P of that size beside it, a full block on many states would be all the cost."""
        is_costly = len(self.blocks) >= MANY_BLOCKS and sum(self.kept or ()) > _MOST_JOINED
        return self.links is None and not (is_costly and self.kind == "generalized")

    def size(self) -> ProgramSize:
        """Counted without allocating anything of the program."""
        order, halves = sum(self.blocks), 2 if self.kind == "extended" else 1
        free = self.blocks if self.kept is None else self.kept
        if self.kept is not None and self._joins_kept:
            free = (sum(self.kept),)
        unknowns = sum(map(_triangle, free)) + (self.kept is not None)
        if self.links is None:
            unknowns += (halves - 1) * self.corners * _triangle(order)
            return ProgramSize(order, unknowns, (halves * order,) * self.corners, self.corners > 1)
        if self.kind == "extended":
            unknowns += sum(map(_triangle, self.blocks))
            unknowns += sum(self.blocks[i] * self.blocks[j] for i, j in self.links)
        cliques = clique_tree(len(self.blocks), self.links).cliques
        cones = tuple(halves * sum(self.blocks[node] for node in clique) for clique in cliques)
        return ProgramSize(order, unknowns, cones)


def _triangle(size: int) -> int:
    return size * (size + 1) // 2

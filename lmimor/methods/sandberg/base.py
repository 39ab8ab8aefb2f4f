"""From checked Gramians of a working model to a certified result for the original one."""

from dataclasses import replace
from typing import Any

import numpy as np

from lmimor.certificates.gramian import (
    GramianCertificate,
    in_states,
    measure_distance,
    truncation_rounding,
    with_untouched,
)
from lmimor.certificates.gramian_check import CheckedGramians
from lmimor.errors import CertificateError
from lmimor.methods.sandberg.planner import Planner
from lmimor.methods.sandberg.workspace import Workspace
from lmimor.models.partition import Partitioned
from lmimor.progress import stage
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import BoundPart, Candidate
from lmimor.reduction.orders import Orders
from lmimor.systems.realization import Basis
from lmimor.systems.system import System


class LmiAnalysis(Analysis):
    """What the analyses of both LMI methods share, whatever their objective."""

    objective: str

    def __init__(self, planner: Planner) -> None:
        super().__init__(planner.source)
        self.method = planner.options.kind
        self._planner = planner
        self._distances: dict[CheckedGramians | None, float] = {}

    def _lower_bound(self, order: int) -> float | None:
        return None if self._planner.is_sketched else super()._lower_bound(order)

    def _at(self, orders: Orders) -> Candidate:
        self._planner.require_room_for(orders)
        return super()._at(orders)

    def _itself(self, note: str) -> Candidate:
        original = self._source.model
        _ = self._source.form  # raises unless the model is stable
        certificate = GramianCertificate(
            original, original, None, original.blocks, None, 0, 0, 0, 0
        )
        return replace(super()._itself(note), objective=self.objective, certificate=certificate)

    def _certify(self, space: Workspace, orders: Orders) -> GramianCertificate:
        """The certificate for truncating `space`. Without a proof, it must discard nothing."""
        original, proof = self._source.model, space.proof
        kept = tuple(map(min, orders, space.blocks))
        if proof is None:
            reduced = self._restored(space, space.statement.model, orders)
            distance = _finite_distance(original, reduced)
            return GramianCertificate(
                original, reduced, None, reduced.blocks, None, distance, 0, 0, 0
            )
        bases, prereduction, restoration = None, 0.0, 0.0
        if self._planner.is_network:
            bases = tuple(basis.right for basis in space.bases)
            statement = replace(proof.statement, model=in_states(original, bases))
            proof = CheckedGramians(statement, proof.gramians)
        else:
            if proof not in self._distances:
                self._distances = {proof: _finite_distance(original, proof.statement.model)}
            prereduction = self._distances[proof]
        truncated = proof.truncated(kept)
        reduced = self._restored(space, truncated, orders)
        if bases is None and reduced is not truncated:
            restoration = _finite_distance(reduced, truncated)
        rounding = truncation_rounding(proof, truncated)
        parts = (prereduction, proof.bound(kept), restoration, rounding)
        return GramianCertificate(original, reduced, proof, kept, bases, *parts)

    def _restored(self, space: Workspace, truncated: Partitioned, orders: Orders) -> Partitioned:
        """The truncation with each untouched block as the user gave it."""
        original = self._source.model
        untouched = [order == size for order, size in zip(orders, original.blocks, strict=True)]
        if not isinstance(original.model, System):
            return with_untouched(truncated, original, orders)
        if not any(untouched):
            return truncated
        partly = original.project(
            [None if u else b for u, b in zip(untouched, space.bases, strict=True)]
        )
        return partly.truncate(
            tuple(map(min, orders, partly.blocks)), space.statement.matching_point
        )

    def _kept_bases(self, space: Workspace, orders: Orders) -> list[Basis | None]:
        blocks = zip(space.bases, orders, self._source.model.blocks, strict=True)
        return [None if order == size else basis.leading(order) for basis, order, size in blocks]

    def _certified(
        self, certificate: GramianCertificate, notes: tuple[str, ...], **fields: Any
    ) -> Candidate:
        parts = [
            BoundPart("pre-reduction", certificate.prereduction),
            BoundPart("truncation", certificate.truncation),
            BoundPart("restoration", certificate.restoration),
            BoundPart("rounding", certificate.rounding),
        ]
        point = None
        if certificate.proof is not None:
            statement = certificate.proof.statement
            point = statement.matching_point
            if statement.model.order < certificate.original.order:
                notes += (
                    f"The LMIs were solved on {statement.model.order} of the "
                    f"{certificate.original.order} states; the bound covers that pre-reduction.",
                )
            if statement.sparse and self.method == "extended":
                notes += ("P and Q follow the coupling graph.",)
            if point is not None:
                notes += (
                    f"The discarded states are residualized at s = {point:.4g}, which changes D.",
                )
        return self._result(
            certificate.reduced,
            parts,
            certificate=certificate,
            objective=self.objective,
            frequency=point,
            notes=notes,
            gap=np.inf,  # the certificate has measured all that its Gramians do not cover
            **fields,
        )


def _finite_distance(first: Partitioned, second: Partitioned) -> float:
    with stage("measuring what pre-reduction lost"):
        distance = measure_distance(first, second)
    if not np.isfinite(distance):
        raise CertificateError(
            "The loop with the untouched subsystems put back is unstable, so the pre-reduction "
            "was too coarse. Raise effort or prereduce."
        )
    return distance

"""The whole argument from an original model to a bound, and its check without a solver."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmimor.arrays import EPS, Array, Matrix, largest_entry, scaled
from lmimor.certificates.base import Certificate, as_failed_check
from lmimor.certificates.claim import Claim
from lmimor.certificates.error_system import error_enclosure, require_plain
from lmimor.certificates.gramian_check import CheckedGramians, Gramians
from lmimor.certificates.hidden import hidden_caveats
from lmimor.certificates.inequality import Storage, check_gain
from lmimor.certificates.matching import differences
from lmimor.certificates.measured import accurate_error, is_within, needs_stability, require_within
from lmimor.certificates.network import (
    differs_by_rounding,
    network_rounding,
    require_harmless_closing,
    state_weights,
)
from lmimor.certificates.verified import Verified
from lmimor.errors import CertificateError, ProblemTooLargeError
from lmimor.measures.norms import is_stable
from lmimor.measures.peak.distance import ENTRY_ROUNDING, distance_bound, rounding_allowance
from lmimor.measures.peak.level_sets import PEAK_TOLERANCE
from lmimor.models.interconnection import Interconnection, Model, parts_of
from lmimor.models.partition import Partitioned
from lmimor.resources import blas_threads
from lmimor.systems.realization import Basis, solve_regular
from lmimor.systems.system import System
from lmimor.validation import is_count

PARTS = ("prereduction", "truncation", "restoration", "rounding")
# Room for another machine to measure a distance slightly differently, relative to the distance.
_MEASUREMENT_ROOM = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class GramianCertificate(Certificate):
    """A chain of three steps, whose errors add up to the bound.

    1. Pre-reduction: `original` to the working model. The distance between them is measured. In
       a network whose states were only changed, `bases` shows instead that they are one model.
    2. Truncation: the working model to its truncation at `orders`, bounded by `proof`.
    3. Restoration: that truncation to `reduced`. They differ only where untouched subsystems,
       which step 1 may have reduced, are put back; the distance is then measured.

    Without a `proof`, as where the ordinary Gramians gave the best bound, the check measures the
    distance from `original` to `reduced`.

    If the LMIs ran on a `substitute`, then `original` and `reduced` are the substitutes, and
    `stands_for` holds the user's models. `verify` tests that link, and `check` does not.
    Version 0.1.0 kept no such record, so what it stored is marked `unrecorded`.

    `rigorous` keeps any bounded-real proof of the `claim`: its bound and its storage function.
    """

    original: Partitioned
    reduced: Partitioned
    proof: CheckedGramians | None
    orders: tuple[int, ...]
    bases: tuple[Array, ...] | None
    prereduction: float
    truncation: float
    restoration: float
    rounding: float
    substitute: str | None = None
    stands_for: Claim | None = None
    unrecorded: bool = False
    rigorous: tuple[float, Storage] | None = None

    kind = "gramian"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"unrecorded": True} | state)

    def for_substitute(self, claim: Claim, substitute: str) -> "GramianCertificate":
        """The same proof, on record as being about `substitute` in place of the claim's models."""
        return replace(self, substitute=substitute, stands_for=claim, unrecorded=False)

    @property
    def claim(self) -> Claim:
        return self.stands_for or Claim(self.original, self.reduced)

    @property
    def caveats(self) -> tuple[str, ...]:
        if self.unrecorded:
            return (
                "This certificate is of version 1, which does not record whether its two models "
                "are the user's or substitutes, such as stable parts or shifted models.",
            )
        return super().caveats

    @property
    def bound(self) -> float:
        return self.prereduction + self.truncation + self.restoration + self.rounding

    @property
    def working(self) -> Model:
        """The model that the Gramians belong to."""
        return (self.reduced if self.proof is None else self.proof.statement.model).model

    @property
    def gramians(self) -> Gramians | None:
        return None if self.proof is None else self.proof.gramians

    def check(self) -> float:
        """Recheck the three steps in floating point, and return the bound that they add up to.

        Raises:
            CertificateError: with the step that fails.
        """
        with blas_threads(), as_failed_check():
            for name in PARTS:
                part = getattr(self, name)
                _require(
                    0 <= part <= self.bound < np.inf, f"The {name} part of the bound is {part}"
                )
            _require_wired_alike(self.original, self.reduced, "reduced")
            if self.proof is None:
                _require(
                    self.orders == self.reduced.blocks, "The orders are not the reduced model's"
                )
                _require_within(self.original, self.reduced, self.bound, "whole")
            else:
                self._verify_truncation(self._verify_prereduction(self.proof))
        return float(self.bound)

    def verify(self) -> Verified:
        proven = self.by_kept_proof()
        return super().verify() if proven is None else proven

    def by_kept_proof(self) -> Verified | None:
        """The bound as a proven one, if the `rigorous` proof covers it and passes its check."""
        if self.rigorous is None or not self.rigorous[0] <= (bound := self.check()):
            return None
        stable, (level, storage) = needs_stability(self.claim), self.rigorous
        with suppress(CertificateError, ProblemTooLargeError), as_failed_check():
            require_plain(self.claim)
            check_gain(error_enclosure(self.claim), storage, level, stable=stable)
            return Verified(bound, "proof", hidden_caveats(self.claim))
        return None

    def _on_own_models(self, bound: float) -> Verified:
        """The steps take the closed loop and the discrete image as computed, which can be wrong."""
        claim = Claim(self.original, self.reduced)
        if not is_within(claim):
            require_harmless_closing((self.original, self.reduced), self.proof, self.rounding)
        elif any(differences(self.reduced.model, self.original.model)):
            require_within(accurate_error(claim), bound)
        return Verified(bound, "checked")

    def _covers(self, other: Claim) -> bool:
        if other.original.blocks != self.original.blocks:
            return False
        moved = replace(self, original=other.original, reduced=other.reduced)
        try:
            moved._on_own_models(moved.check())
        except CertificateError:
            return False
        return True

    def _verify_prereduction(self, given: CheckedGramians) -> CheckedGramians:
        """Step 1. Returns the proof, checked afresh on the model that this step vouches for."""
        working = given.statement.model
        _require_wired_alike(self.original, working, "working")
        if self.bases is None:
            proof = CheckedGramians(replace(given.statement), given.gramians)
            _require_within(self.original, working, self.prereduction, "pre-reduction")
            return proof
        # The proof goes on from the original itself, so no bound rests on this loose comparison.
        moved = in_states(self.original, self.bases)
        _require(
            _is_same(moved, working.standard(), np.sqrt(EPS)),
            "The working model is not the original in other states",
        )
        proof = CheckedGramians(replace(given.statement, model=moved), given.gramians)
        _require(
            _basis_rounding(proof, self.bases) <= self.rounding,
            "A change of states is too ill-conditioned for what is allowed for rounding",
        )
        return proof

    def _verify_truncation(self, proof: CheckedGramians) -> None:
        """Steps 2 and 3."""
        orders, blocks = self.orders, proof.statement.model.blocks
        _require(
            len(orders) == len(blocks)
            and all(is_count(r) and r <= n for r, n in zip(orders, blocks, strict=True)),
            f"The orders {orders} do not fit blocks of {blocks} states",
        )
        proved = proof.bound(orders)
        _require(
            proved <= self.truncation * (1 + 8 * EPS),
            f"The truncation error is bounded by {proved:.6g}, not by {self.truncation:.6g}",
        )
        truncated, reduced = proof.truncated(orders), self.reduced
        _require(
            truncation_rounding(proof, truncated) <= 2 * self.rounding,
            "Too little is allowed for rounding",
        )
        if self.bases is not None and isinstance(reduced.model, Interconnection):
            # An untouched subsystem is the working one in other states.
            triples = zip(
                *(parts_of(G.model) for G in (reduced, self.original, truncated)), strict=True
            )
            reduced = reduced.with_subsystems(
                [
                    new if new.order == old.order and _has_same_matrices(given, old) else given
                    for given, old, new in triples
                ]
            )
        if not (
            _is_same(truncated, reduced)
            or differs_by_rounding(proof, truncated, reduced, self.rounding)
        ):
            step = "restoration" if self.restoration else "reduced model's rounding"
            _require_within(truncated, reduced, self.restoration + self.rounding, step)


def measure_distance(first: Partitioned, second: Partitioned) -> float:
    """A bound on the H∞ distance, with room to be confirmed on another machine."""
    small = second.closed_loop()
    noise = rounding_allowance(small)
    return distance_bound(first.closed_loop(), small, noise) * (1 + _MEASUREMENT_ROOM) + 2 * noise


def truncation_rounding(proof: CheckedGramians, truncated: Partitioned) -> float:
    """What rounding in forming the truncation may add to its error."""
    if not proof.statement.sparse:
        # The second term is for the residualized D, which is there even if no state is kept.
        largest = float(proof.values.max(initial=0.0))
        return rounding_allowance(truncated.closed_loop()) + ENTRY_ROUNDING * largest
    return network_rounding(proof)


def in_states(original: Partitioned, bases: tuple[Array, ...]) -> Partitioned:
    """The model in the states z of each block, where x = V z."""
    fitting = [V.shape for V in bases] == [(size, size) for size in original.blocks]
    inverses = [solve_regular(V, np.eye(len(V))) if len(V) else V for V in bases] if fitting else []
    _require(
        fitting and all(W is not None for W in inverses), "A change of states is not invertible"
    )
    return original.project(
        [Basis(np.asarray(W).T, V) for W, V in zip(inverses, bases, strict=True)]
    )


def with_untouched(
    truncated: Partitioned, original: Partitioned, orders: tuple[int, ...]
) -> Partitioned:
    """The truncation with the original of each subsystem that keeps all its states."""
    if isinstance(original.model, System):
        return truncated
    pairs = zip(parts_of(truncated.model), original.model.subsystems, orders, strict=True)
    return truncated.with_subsystems([old if old.order == r else new for new, old, r in pairs])


def _require(condition: bool, failure: str) -> None:
    if not condition:
        raise CertificateError(f"{failure}, so the certificate proves nothing.")


def _require_wired_alike(original: Partitioned, other: Partitioned, name: str) -> None:
    for each in (original, other):
        Partitioned.of(each.model, each.blocks)  # raises unless the blocks fit the states
    _require(original.has_wiring_of(other), f"The {name} model has other wiring or another dt")


def _require_within(first: Partitioned, second: Partitioned, claim: float, step: str) -> None:
    if _is_same(first, second):
        distance = 0.0 if is_stable(first.model) else np.inf
    else:
        distance = distance_bound(first.closed_loop(), second.closed_loop(), claim, decisive=True)
    _require(distance < np.inf, f"A model is unstable where the {step} error is measured")
    # A bound can be attained, and a measurement is then above it by the method's tolerance.
    _require(
        distance <= claim * (1 + 2 * PEAK_TOLERANCE),
        f"The {step} error is {distance:.6g}, above the {claim:.6g} that is claimed",
    )


def _basis_rounding(proof: CheckedGramians, bases: tuple[Array, ...]) -> float:
    """The cancellation in changing the states, with each weighted by its share in the gain."""
    model = proof.statement.model
    seen, driven = (model.split(weights) for weights in state_weights(proof))
    return EPS * max(
        largest_entry(scaled(left, np.abs(np.linalg.inv(V)) @ np.abs(V), right))
        for left, V, right in zip(seen, bases, driven, strict=True)
    )


def _is_same(first: Partitioned, second: Partitioned, tolerance: float = 0.0) -> bool:
    pairs = zip(parts_of(first.model), parts_of(second.model), strict=True)
    return all(_has_same_matrices(one, other, tolerance) for one, other in pairs)


def _has_same_matrices(first: System, second: System, tolerance: float = 0.0) -> bool:
    def agree(X: Matrix, Y: Matrix) -> bool:
        if X is None or Y is None:
            return X is Y
        return bool(X.shape == Y.shape and largest_entry(X - Y) <= tolerance * largest_entry(X))

    return all(agree(getattr(first, name), getattr(second, name)) for name in "ABCDE")

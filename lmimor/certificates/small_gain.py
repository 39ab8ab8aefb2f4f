"""A bound for a loop with large subsystems: that of their stand-ins' loop, and what those add.

Let subsystem i be Sᵢ + Δᵢ, where it and its stand-in Sᵢ are stable, and ‖Δᵢ‖∞ ≤ εᵢ ≤ aᵢ bᵢ. Then
Δ = diag(Δᵢ / aᵢ bᵢ) has a gain of at most 1. In the stand-ins' loop T, add aᵢ dᵢ to the output of
Sᵢ, and let vᵢ be bᵢ times its input:

    z = T w + L d,        v = R w + M d.

The true loop is d = Δ v. If T is stable and ‖M‖∞ < 1, it is stable by the small-gain theorem, and

    ‖L Δ (I - M Δ)⁻¹ R‖∞ ≤ ‖L‖∞ ‖R‖∞ / (1 - ‖M‖∞)

bounds its distance from T. The original and the reduced loop each add such a term.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.certificates.base import as_failed_check
from lmimor.certificates.bounded_real import BoundedRealCertificate, enclosed, require_plain
from lmimor.certificates.claim import Claim
from lmimor.certificates.inequality import Storage, check_gain, require_floats
from lmimor.certificates.matching import differences
from lmimor.equations.precision.balls import Ball
from lmimor.errors import CertificateError
from lmimor.measures.error_norms import Performance, zero_like
from lmimor.models.ball_system import BallSystem
from lmimor.models.interconnection import (
    Interconnection,
    Model,
    parts_of,
    with_parts,
)
from lmimor.models.partition import Partitioned
from lmimor.models.taps import tapped
from lmimor.resources import blas_threads
from lmimor.systems.system import System, common_sample_time, label


class Gain(NamedTuple):
    """A bound on an H∞ norm, and its proof."""

    bound: float
    storage: Storage


class Chain(NamedTuple):
    """What carries the stand-ins' errors to one loop.

    Attributes:
        links: For each subsystem the number of its stand-in, or -1 if it has none.
        scales: The aᵢ of those that have one.
    """

    links: tuple[int, ...]
    scales: Array
    L: Gain
    R: Gain
    M: Gain

    @property
    def distance(self) -> Fraction:
        """The bound on the distance between the loop and its stand-ins' loop, without rounding."""
        return Fraction(self.L.bound) * Fraction(self.R.bound) / (1 - Fraction(self.M.bound))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmallGainCertificate(BoundedRealCertificate):
    """The error between two loops of stand-ins, plus each true loop's distance from its own.

    Attributes:
        stand_ins: Certificates whose `original` is a subsystem and whose `reduced` stands in.
        chains: Those of the original and the reduced model; None for one without stand-ins.
        gain: The bound on the first term, which `storage` proves.
    """

    stand_ins: tuple[BoundedRealCertificate, ...]
    chains: tuple[Chain | None, Chain | None]
    gain: float

    kind = "small-gain"

    def check(self) -> float:
        with as_failed_check(), blas_threads():
            require_served(self.proved)
            small = [
                model if chain is None else self._carried(model, chain)
                for model, chain in zip(loops_of(self.proved), self.chains, strict=True)
            ]
            check_gain(error_between(*small), self.storage, self.gain, stable=True)
            if not (total := total_above(self.gain, self.chains)) <= self.bound < np.inf:
                raise CertificateError(
                    f"The bound is {self.bound!r}, and its parts add up to {total!r}."
                )
            for number, link in enumerate(self.stand_ins):
                try:
                    link.check()
                except CertificateError as failure:
                    raise CertificateError(f"Stand-in {number} fails. {failure}") from None
        return float(self.bound)

    def _carried(self, loop: Model, chain: Chain) -> Interconnection:
        """The stand-ins' loop, once the chain has passed. The stand-ins' own proofs are left."""
        known = range(-1, len(self.stand_ins))
        if not (
            isinstance(loop, Interconnection)
            and len(chain.links) == len(loop.subsystems)
            and all(number in known for number in chain.links)
        ):
            raise CertificateError(f"The links {chain.links} do not fit {loop!r}.")
        links = {i: self.stand_ins[number] for i, number in enumerate(chain.links) if number >= 0}
        parts = {index: _stand_in_of(link, loop, index) for index, link in links.items()}
        small, errors = with_parts(loop, parts), {i: link.bound for i, link in links.items()}
        gains = chain.L, chain.R, chain.M
        for system, gain in zip(paths(small, errors, chain.scales), gains, strict=True):
            check_gain(system, gain.storage, gain.bound, stable=True)
        require_small_gain(chain.M.bound)
        return small

    @property
    def _is_on_boundary_only(self) -> bool:
        return False

    @property
    def prereduction(self) -> float:
        return total_above(0.0, self.chains)

    @property
    def truncation(self) -> float:
        return self.gain


def require_served(claim: Claim) -> None:
    """Refuse a claim that is not about the H∞ error of two models in one time domain."""
    if (
        claim.norm not in (("hinf", "performance") if claim.weights is None else ("weighted",))
        or claim.hidden is not None
    ):
        raise CertificateError(
            "Stand-ins for large subsystems serve the plain or weighted H∞ norm of a stable loop, "
            f"and not {claim.norm_name}."
        )
    require_plain(claim)
    common_sample_time([part for model in loops_of(claim) for part in parts_of(model)])


def require_small_gain(gain: float) -> None:
    if not gain < 1:
        raise CertificateError(
            f"The loop feeds the stand-ins' errors back with a gain of {gain:.3g}, and the "
            "small-gain theorem needs less than 1."
        )


def loops_of(claim: Claim) -> tuple[Model, Model]:
    """The two models that are compared, with any weights as further subsystems."""
    original, reduced = claim.original.model, claim.reduced.model
    if claim.weights is None:
        return zero_like(original) if claim.norm == Performance.key else original, reduced
    return claim.weights.around(original), claim.weights.around(reduced)


def error_between(original: Model, reduced: Model) -> BallSystem:
    return enclosed(Claim(Partitioned.of(original), Partitioned.of(reduced)))


def paths(loop: Interconnection, errors: dict[int, float], scales: Array) -> list[BallSystem]:
    """L, R and M of the stand-ins' `loop`, from the ε of each stand-in's place in it."""
    require_floats("list of scales", scales)
    if not errors or scales.shape != (len(errors),) or not np.all(scales > 0):
        raise CertificateError(f"The scales {scales} are not {len(errors)} positive numbers.")
    others = np.nextafter(np.array(list(errors.values())) / scales, np.inf)
    require_floats("list of errors over scales", others)
    outputs, inputs = zip(*(loop.subsystems[index].D.shape for index in errors), strict=True)
    a, b = (Ball.of(np.diag(np.repeat(*pair))) for pair in ((scales, outputs), (others, inputs)))
    whole, m, p = BallSystem.of(tapped(loop, list(errors))), loop.n_inputs, loop.n_outputs
    Bw, Bd, Cz, Cv, D = whole.B[:, :m], whole.B[:, m:] @ a, whole.C[:p], b @ whole.C[p:], whole.D
    return [
        replace(whole, B=Bd, C=Cz, D=D[:p][:, m:] @ a),
        replace(whole, B=Bw, C=Cv, D=b @ D[p:][:, :m]),
        replace(whole, B=Bd, C=Cv, D=b @ D[p:][:, m:] @ a),
    ]


def total_above(gain: float, chains: Sequence[Chain | None]) -> float:
    """The least float that is not below the sum."""
    total = Fraction(gain) + sum(chain.distance for chain in chains if chain is not None)
    try:
        nearest = float(total)
    except OverflowError:
        return math.inf
    return nearest if nearest >= total else math.nextafter(nearest, math.inf)


def _stand_in_of(link: BoundedRealCertificate, loop: Interconnection, index: int) -> System:
    """The stand-in, if the link's claim is the H∞ error between it and this subsystem."""
    part, small = loop.subsystems[index], link.reduced.model
    if (
        link.proved.norm != "hinf"
        or any(differences(part, link.original.model))
        or not isinstance(small, System)
        or small.D.shape != part.D.shape
    ):
        raise CertificateError(
            f"The proof for the stand-in of {label(loop.subsystems, index)} is not about the H∞ "
            "error of that subsystem."
        )
    return small

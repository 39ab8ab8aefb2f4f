"""Finding stand-ins for a loop's large subsystems, and the proof that rests on them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lmimor import limits
from lmimor.arrays import Array, is_sparse, slices
from lmimor.certificates.bounded_real import BoundedRealCertificate, enclosed
from lmimor.certificates.claim import Claim
from lmimor.certificates.dissipation import Dissipative
from lmimor.certificates.error_system import MOST_STATES
from lmimor.certificates.matching import differences
from lmimor.certificates.small_gain import (
    Chain,
    Gain,
    SmallGainCertificate,
    error_between,
    loops_of,
    paths,
    require_served,
    require_small_gain,
    total_above,
)
from lmimor.errors import CertificateError, InputError, SolverError, UnstableError
from lmimor.measures.low_rank import LowRankModel
from lmimor.measures.peak.level_sets import local_peak
from lmimor.models.interconnection import Interconnection, Model, as_system, with_parts
from lmimor.models.partition import Partitioned
from lmimor.models.taps import tapped
from lmimor.preprocessing.stand_ins import large_members, part_name
from lmimor.progress import stage
from lmimor.proving.bounded_real import prove_gain
from lmimor.proving.sparse.proof import HYPOTHESES, SparseProver
from lmimor.reduction.factorizations import FactoredModel
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import proper_form
from lmimor.systems.realization import project
from lmimor.systems.system import System, label
from lmimor.systems.triangular import TriangularModel

# The stand-ins are to add at most this share to the bound, and to feed back with at most this gain.
_SHARE, _FEEDBACK = 0.02, 0.02
# As shares of a subsystem's gain: the errors of the coarsest stand-in and of the finest.
_COARSEST, _FINEST = 1e-2, 1e-10
# A path counts with at least this share of the strongest one's gain, so that scales stay finite.
_WEAKEST = 1e-6


class Chained(NamedTuple):
    """A checked certificate, and what each stand-in adds to its bound, by the part's name."""

    certificate: SmallGainCertificate
    shares: dict[str, float]


def has_large_parts(claim: Claim) -> bool:
    return any(map(large_members, loops_of(claim)))


def is_close(certificate: SmallGainCertificate) -> bool:
    """Whether a dense proof could gain little."""
    return certificate.bound <= (1 + 3 * _SHARE) * certificate.gain


def prove_by_stand_ins(claim: Claim, patient: bool) -> Chained:
    """Unless `patient`, dense proofs that would take minutes are refused.

    Raises:
        UnstableError: naming the loop that is unstable.
        CertificateError: with the subsystem or the step that fails.
    """
    require_served(claim)
    try:
        with stage("proving the bound by stand-ins"), blas_threads():
            return _chained(claim, MOST_STATES if patient else limits.STAND_IN_PROOF)
    except UnstableError:
        raise
    except (InputError, SolverError, np.linalg.LinAlgError) as failure:
        raise CertificateError(f"The proof by stand-ins broke down. {failure}") from None


class _Large:
    """A large subsystem, which any number of places in the two loops may hold."""

    def __init__(self, system: System, name: str) -> None:
        self.system, self.name, self.unmet = system, name, "Its A is dense."
        if is_sparse(system.A):
            try:
                Dissipative.of(system)
                self.unmet = ""
            except CertificateError as failure:
                self.unmet = str(failure)

    def refusal(self, why: str) -> CertificateError:
        return CertificateError(f"No stand-in for {self.name} has a proven error. {why}")

    def analyze(self, most_dense: int) -> None:
        try:
            self._source = FactoredModel(self._dense(most_dense), "dense")
            values = self._source.hankel.values
        except UnstableError:
            raise self.refusal("It is not stable on its own.") from None
        except SolverError as failure:
            raise self.refusal(str(failure)) from None
        self._tails = 2 * np.cumsum(values[::-1])[::-1]
        self.gain = float(values.max(initial=0.0))

    def _dense(self, most_dense: int) -> Partitioned:
        if not self.unmet:
            with suppress(*[SolverError] * (self.system.order <= most_dense)):
                return LowRankModel(Partitioned.of(self.system)).substitute
        return Partitioned.of(proper_form(self.system))

    def within(self, error: float) -> System:
        """Its balanced truncation with about this error, as far as a moderate order allows."""
        error = float(np.clip(error, _FINEST * self.gain, _COARSEST * self.gain))
        hankel = self._source.hankel
        order = min(int(np.sum(self._tails > error)), hankel.count_above(), limits.STAND_IN_STATES)
        return project(self._source.standard.closed_loop(), *hankel.basis(order))

    def link(self, error: float, most_dense: int) -> BoundedRealCertificate:
        claim = Claim(Partitioned.of(self.system), Partitioned.of(self.within(error)))
        try:
            if not self.unmet:
                with suppress(*[CertificateError] * (self.system.order <= most_dense)):
                    return SparseProver()(claim)
            bound, storage, _ = prove_gain(enclosed(claim), stable=True)
        except CertificateError as failure:
            raise self.refusal(str(failure)) from None
        return BoundedRealCertificate(claim, float(bound), storage)


class _Loop:
    """One of the two models. `places` has the number of the large subsystem in each place."""

    def __init__(self, model: Model, large: list[_Large]) -> None:
        self.model, self.places = model, dict[int, int]()
        for index in large_members(model):
            assert isinstance(model, Interconnection)
            part = model.subsystems[index]
            same = (n for n, known in enumerate(large) if not any(differences(part, known.system)))
            self.places[index] = next(same, len(large))
            if self.places[index] == len(large):
                large.append(_Large(part, label(model.subsystems, index)))

    def with_(self, stand_ins: Sequence[System]) -> Model:
        if not isinstance(self.model, Interconnection):
            return self.model
        return with_parts(self.model, {i: stand_ins[n] for i, n in self.places.items()})

    def measure(self, loop: Model) -> None:
        """Roughly the gains of each stand-in's own L and R, and of M between any two."""
        self.L = self.R = np.zeros(0)
        if not self.places:
            return
        assert isinstance(loop, Interconnection)
        whole = proper_form(tapped(loop, list(self.places)).closed_loop())
        shapes = [loop.subsystems[index].D.shape for index in self.places]
        w, *ds = slices([loop.n_inputs, *(outputs for outputs, _ in shapes)])
        z, *vs = slices([loop.n_outputs, *(inputs for _, inputs in shapes)])
        L, R = [_peak(whole[z, d]) for d in ds], [_peak(whole[v, w]) for v in vs]
        self.L, self.R = (np.maximum(X, _WEAKEST * (max(X) or 1.0)) for X in (L, R))
        self._M = whole[z.stop :, w.stop :]
        self._shapes: Array = np.array(shapes)

    def scales(self, errors: Array) -> Array:
        """With these aᵢ, each stand-in has the same gain in L as in R."""
        return np.asarray(np.sqrt(errors) * np.sqrt(self.R / self.L))

    def feedback(self, errors: Array) -> float:
        """Roughly the gain of M."""
        M, (outputs, inputs) = self._M, self._shapes.T
        a = self.scales(errors)
        a, b = np.repeat(a, outputs), np.repeat(errors / a, inputs)[:, None]
        return _peak(M.replace(B=M.B * a, C=b * M.C, D=b * M.D * a))

    def chain(self, loop: Model, errors: Array, negligible: float) -> Chain | None:
        if not self.places:
            return None
        assert isinstance(loop, Interconnection)
        scales, enough = self.scales(errors), (np.sqrt(negligible),) * 2 + (_FEEDBACK,)
        systems = paths(loop, dict(zip(self.places, errors, strict=True)), scales)
        proofs = (
            prove_gain(system, stable=True, at_most=level)
            for system, level in zip(systems, enough, strict=True)
        )
        L, R, M = (Gain(float(proof.bound), proof.storage) for proof in proofs)
        require_small_gain(M.bound)
        links = tuple(self.places.get(index, -1) for index in range(len(loop.subsystems)))
        return Chain(links, scales, L, R, M)

    def of_places(self, values: Array) -> Array:
        return np.asarray(values[list(self.places.values())])


def _chained(claim: Claim, most_dense: int) -> Chained:
    large: list[_Large] = []
    loops = [_Loop(side, large) for side in loops_of(claim)]
    _require_affordable(large, loops, most_dense)
    for each in large:
        each.analyze(most_dense)
    wanted = _wanted_errors(large, loops)
    links = [each.link(error, most_dense) for each, error in zip(large, wanted, strict=True)]
    errors = np.array([link.bound for link in links])
    small = [loop.with_([as_system(link.reduced.model) for link in links]) for loop in loops]
    gain, storage, _ = prove_gain(error_between(*small), stable=True)
    first, second = (
        loop.chain(model, loop.of_places(errors), _WEAKEST * gain)
        for loop, model in zip(loops, small, strict=True)
    )
    shares: dict[str, float] = {}
    for loop, chain in zip(loops, (first, second), strict=True):
        if chain is not None:
            weights = loop.of_places(errors) * loop.L * loop.R
            for index, weight in zip(loop.places, weights / weights.sum(), strict=True):
                name = part_name(loop.model, index)
                shares[name] = shares.get(name, 0.0) + float(chain.distance) * float(weight)
    certificate = SmallGainCertificate(
        claim,
        total_above(gain, (first, second)),
        storage,
        stand_ins=tuple(links),
        chains=(first, second),
        gain=float(gain),
    )
    return Chained(certificate, shares)


def _require_affordable(large: Sequence[_Large], loops: Sequence[_Loop], most_dense: int) -> None:
    """Refuse from the sizes alone, before any work."""
    dense = [each for each in large if each.unmet]
    if (size := np.cbrt(sum(each.system.order**3 for each in dense))) > most_dense:
        worst = max(dense, key=lambda each: each.system.order)
        raise worst.refusal(
            f"{HYPOTHESES} {worst.unmet} With {worst.system.order:,} states, {_too_long(size)}"
        )
    rest = max(
        loop.model.order - sum(large[number].system.order for number in loop.places.values())
        for loop in loops
    )
    if rest > most_dense:
        raise CertificateError(
            f"With {rest:,} states besides the large subsystems, {_too_long(2 * rest)}"
        )


def _too_long(size: float) -> str:
    would_fit = size + 2 * limits.STAND_IN_STATES <= MOST_STATES
    return "a dense proof would take too long." + " certify=True tries one." * bool(would_fit)


def _wanted_errors(large: Sequence[_Large], loops: Sequence[_Loop]) -> Array:
    """How close each stand-in must be, as the loops of the finest ones show."""
    finest = [each.within(0.0) for each in large]
    small = [loop.with_(finest) for loop in loops]
    closed = [proper_form(as_system(model)) for model in small]
    remedies = {"original": "Stabilize it.", "reduced": "Raise its order."}
    for system, (name, remedy) in zip(closed, remedies.items(), strict=True):
        TriangularModel(system).require_stable(f"With stand-ins, the {name} model", remedy)
    effects = np.zeros(len(large))
    for loop, model in zip(loops, small, strict=True):
        loop.measure(model)
        np.add.at(effects, list(loop.places.values()), loop.L * loop.R)
    gains = np.array([each.gain or 1.0 for each in large])
    wanted = _SHARE * _peak(closed[0] - closed[1]) / len(large) / effects
    wanted = np.clip(wanted, _FINEST * gains, _COARSEST * gains)
    worst = max(loop.feedback(loop.of_places(wanted)) for loop in loops if loop.places)
    return np.asarray(wanted * _FEEDBACK / max(2 * worst, _FEEDBACK))


def _peak(system: System) -> float:
    """No proof rests on this estimate of a gain."""
    return float(local_peak(TriangularModel(system)))

"""The error that no reduced model of one order and wiring can beat."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Literal

import numpy as np

from lmimor import limits
from lmimor.arrays import Array
from lmimor.certificates.claim import Claim
from lmimor.certificates.floor import INSIDE, NORMS, FloorProof, replaced
from lmimor.errors import CertificateError, InputError, ProblemTooLargeError
from lmimor.formatting import rounded_down
from lmimor.measures.accurate_schur import accurate_form
from lmimor.measures.floor_search import BARRIERS, FloorSearch, Sides, orthonormal_basis
from lmimor.measures.network import resolving_grid
from lmimor.measures.peak.level_sets import EVERYWHERE, Ends, boundary_points, continuous_poles
from lmimor.models.interconnection import Interconnection, Model, as_system, parts_of
from lmimor.models.members import subsystem_name
from lmimor.models.taps import Opened
from lmimor.progress import stage
from lmimor.resources import blas_threads
from lmimor.systems.bilinear import from_continuous_image
from lmimor.systems.descriptor import proper_form
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel
from lmimor.validation import counted

_STEP, _FEWEST_FREQUENCIES, _MOST_FREQUENCIES = 0.12, 500, 3000
# The most coefficients of the polynomials.
_MOST_UNKNOWNS = 200
# After so many barriers only the best search goes on.
_TRIAL = 3
# What fewer frequencies may lose, and how far below the floor its proof is tried.
_PRUNING, _SLACKS = 5e-4, (1e-5, 1e-3, 0.01, 0.05, 0.3)
_NUMERICAL = (np.linalg.LinAlgError, FloatingPointError, ValueError)


class Floor(float):
    """An error that no model of one order and wiring can beat: a float with attributes.

    It is about replacing the reduced subsystems, while the untouched ones stay as they are.

    Attributes:
        evidence: "proof" if every rounding error was bounded. "checked" if it is the result's
            `lower_bound`, a Hankel singular value in floating point.
        statement: What it says, as a clause.
        notes: Why it is not higher, where the argument that knows the wiring does not apply.
    """

    evidence: Literal["proof", "checked"]
    statement: str
    notes: tuple[str, ...] = ()
    _proof: FloorProof | None = None

    @classmethod
    def _of(
        cls, level: float, subject: str, evidence: Literal["proof", "checked"], *notes: str
    ) -> "Floor":
        floor = cls(level)
        floor.evidence, floor.notes = evidence, notes
        floor.statement = f"no {subject} has an error below {rounded_down(level)}"
        return floor


def floor_of(claim: Claim | None, ends: Ends, lower_bound: float | None) -> Floor:
    """The larger of the proven floor and the `lower_bound`."""
    level, why = lower_bound or 0.0, []
    try:
        if claim is None:
            raise CertificateError("The model was never held whole.")
        members, order = replaced(claim)
        if len(members) > 1:
            why.append("Several subsystems are reduced, so the floor lets them share their states.")
        if (problem := FloorProblem.of(claim, ends)) is None:
            return Floor._of(0.0, "model of the full order", "proof")
        proof = problem.proof(problem.search(claim.reduced.model), order)
        floor = Floor._of(max(proof.level, level), subject(claim, order), "proof", *why)
        floor._proof, floor.evidence = proof, "proof" if proof.level >= level else "checked"
        return floor
    except (CertificateError, ProblemTooLargeError) as failure:
        known = "the next Hankel singular value" if level else "only 0"
        why.append(f"The floor is {known}, as no better one could be proven. {failure}")
    return Floor._of(level, "model of this total order", "checked" if level else "proof", *why)


def subject(claim: Claim, order: int) -> str:
    """How a sentence names the models that a floor is about."""
    loop, members = claim.original.model, replaced(claim)[0]
    if not isinstance(loop, Interconnection):
        return f"model of order {order}"
    if len(members) > 1:
        return f"choice of these subsystems with {counted(order, 'state')} in all"
    return f"{subsystem_name(loop, members[0])} of order {order}"


def floor_seconds(model: Model, members: Sequence[int], order: int) -> float:
    """Roughly what the search and its proof take."""
    parts = [parts_of(model)[index] for index in members]
    outputs, inputs = (sum(part.D.shape[axis] for part in parts) for axis in (0, 1))
    unknowns = min((inputs + outputs) * (order + 1), _MOST_UNKNOWNS)
    search = 0.1 + 1e-4 * unknowns**2 * (1 if min(inputs, outputs) == 1 else 4)
    return search + (unknowns + 5) * (0.02 + 6e-9 * model.order**3 + 3e-6 * model.order**2)


class FloorProblem:
    """The floors of one model, between any weights, whose `members` are replaced.

    Raises:
        CertificateError: with the reason why the argument does not apply.
    """

    def __init__(self, model: Model, members: Sequence[int], ends: Ends) -> None:
        self._model, self._members, self._ends = model, tuple(members), ends
        if model.order > limits.FLOOR_ORDER:
            raise CertificateError(f"With {model.order:,} states, its check would take too long.")
        try:
            opened = Opened.of(model, members)
            self._inside = opened.inside
            rest, K = map(_form, opened)
        except InputError as error:
            raise CertificateError(f"The loop cannot be opened. {error}") from None
        if not (K.system.D.size and model.n_inputs and model.n_outputs):
            raise CertificateError("What is reduced has no effect on the outputs.")
        with blas_threads(model.order), np.errstate(all="ignore"):
            poles = _poles(model)
            sizes = np.abs(poles)
            poles = poles[sizes > 1e-12 * sizes.max(initial=0.0)]
            inner = ends[0] * (1 + INSIDE), ends[1] * (1 - INSIDE)
            grid = resolving_grid(poles, _STEP, inner)
            grid = resolving_grid(poles, _STEP * min(1, len(grid) / _FEWEST_FREQUENCIES), inner)
            grid = np.unique(grid[np.linspace(0, len(grid) - 1, _MOST_FREQUENCIES).astype(int)])
            P, G = (form.transfer(boundary_points(grid, model.is_discrete)) for form in (rest, K))
            self._sides = {False: Sides.of(grid, P, G), True: Sides.of(grid, P.mT, G.mT)}
        if not any(self._sides.values()):
            raise CertificateError(
                "The external inputs do not reach all inputs of what is reduced independently, nor "
                "do the external outputs show all its outputs. Name more signals."
            )

    @classmethod
    def of(cls, claim: Claim, ends: Ends = EVERYWHERE) -> "FloorProblem | None":
        """None if nothing was reduced."""
        if claim.norm not in NORMS or claim.hidden is not None:
            raise CertificateError(
                f"The argument is about the peak of an error, and not {claim.norm_name}."
            )
        if claim.reduced.order == claim.original.order:
            return None
        model = claim.original.model
        return cls(
            model if claim.weights is None else claim.weights.around(model),
            replaced(claim)[0],
            ends,
        )

    def search(self, reduced: Model, enough: float = np.inf) -> FloorSearch:
        """The best one found for the order of `reduced`, which guides it.

        With `enough`, the only question is whether the floor is above that.
        """
        order = sum(parts_of(reduced)[index].order for index in self._members)
        with stage("seeking the floor"), blas_threads(), np.errstate(all="ignore"):
            searches = list(self._searches(reduced))
            for count, barrier in enumerate(BARRIERS):
                for each in searches:
                    with suppress(*_NUMERICAL):
                        each.raise_at(barrier, enough)
                searches.sort(key=lambda each: -each.level)
                searches = searches[: 1 if count + 1 >= _TRIAL else None]
                if not searches or searches[0].level > enough:
                    break
                if count and searches[0].level * (1 + 10 * barrier) < enough < np.inf:
                    break
        if not (searches and searches[0].level > 0):
            raise CertificateError(f"At order {order} it needs too many unknowns, or breaks down.")
        return searches[0]

    def rules_out(self, reduced: Model, tol: float) -> bool:
        """Whether the search alone finds that no model of this one's order meets the tolerance."""
        with suppress(CertificateError):
            return self.search(reduced, tol).level > tol
        return False

    def replacement(self, search: FloorSearch) -> System | None:
        """With one input, the subsystem whose polynomials attain the floor, stable or not."""
        own = parts_of(self._model)[self._members[0]]
        if self._inside.n_inputs * self._inside.n_outputs < own.D.size:
            return None
        if search.lowest > 1 or search.sides.drive.shape[1] > 1 or len(self._members) > 1:
            return None
        with suppress(*_NUMERICAL), np.errstate(all="ignore"):
            y, u = np.split(search.finished(0.0)[3][:, 0].reshape(-1, len(search.basis) + 1), [1])
            A, b, drive = search.basis[:, :-1], search.basis[:, -1:] / y[0, -1], y[:, :-1]
            A, B, C, D = (
                A - b @ drive,
                b,
                u[:, :-1] - u[:, -1:] @ drive / y[0, -1],
                u[:, -1:] / y[0, -1],
            )
            image = (
                System(A.T, C.T, B.T, D.T)
                if search.sides is self._sides[True]
                else System(A, B, C, D)
            )
            G = from_continuous_image(image, self._model.dt)
            return own.replace(A=G.A, B=G.B, C=G.C, D=G.D, E=None, dt=G.dt)
        return None

    def proof(self, search: FloorSearch, order: int) -> FloorProof:
        """A checked one, from this search."""
        with stage("proving the floor"), blas_threads(), np.errstate(all="ignore"):
            level, frequencies, weights, vectors = search.finished(_PRUNING)
            is_transposed = search.sides is self._sides[True]
            data = frequencies, weights, search.basis, vectors[:, search.lowest - 1 :]
            for slack in _SLACKS:
                proof = FloorProof(level * (1 - slack), self._members, order, is_transposed, *data)
                with suppress(CertificateError):
                    proof.check(self._model, self._ends)
                    return proof
        raise CertificateError("Rounding allows no proof of it.")

    def _searches(self, reduced: Model) -> Iterator[FloorSearch]:
        parts = [parts_of(reduced)[index] for index in self._members]
        inside = proper_form(as_system(self._inside.replace(subsystems=parts)))
        order = sum(part.order for part in parts)
        poles, form = _poles(inside), _form(inside)
        known = [sides for sides in self._sides.values() if sides is not None]
        # With one input the search is convex, and the other side adds nothing.
        for sides in [each for each in known if each.drive.shape[1] == 1][:1] or known:
            inputs, ports = sides.drive.shape[1:]
            guide = form.transfer(boundary_points(sides.frequencies, self._model.is_discrete))
            guide = guide.mT if sides is self._sides[True] else guide
            most = min(order, _MOST_UNKNOWNS // ports - 1)
            for degree in {min(order // inputs + 2, most), most}:
                if inputs * (degree + 1) > order:
                    with suppress(*_NUMERICAL):
                        yield FloorSearch(sides, order, orthonormal_basis(poles, degree), guide)


def _form(model: Model) -> TriangularModel:
    """A search on rounding noise would find a floor that its proof then refuses."""
    system = proper_form(as_system(model))
    return accurate_form(system, TriangularModel(system))


def _poles(model: Model) -> Array:
    """On the frequency scale of both time domains."""
    poles = _form(model).poles
    with np.errstate(all="ignore"):
        found = continuous_poles(poles, model.is_discrete)
    return np.asarray(found[np.isfinite(found)])

"""One Gramian inequality: solved in well-scaled states, checked, and repaired if need be."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Array, Matrix, identity_like, is_sparse, scaled, symmetric_part
from lmimor.equations.hammarling import hammarling_factor
from lmimor.equations.schur import SchurForm
from lmimor.errors import InfeasibleError, OutOfTimeError, SolverError
from lmimor.lmi import solvers
from lmimor.lmi.definite import holds_strictly
from lmimor.lmi.inequality import INEQUALITIES, Pencil, Unknowns
from lmimor.lmi.program import Program, SolverSettings, SolverStatistics
from lmimor.lmi.structure import MANY_BLOCKS, Structure

# The solver is asked for M ≥ margin · I, in states in which the Gramian is about the identity.
# Each margin is just above what that kind of solve leaves as its residual.
_NATIVE_MARGIN, _DENSE_MARGIN, _SPLIT_MARGIN = 1e-11, 1e-8, 2e-6
# A polytope's inequalities must also hold for its corners in exactly transformed states.
POLYTOPE_MARGIN = 1e-8
# Multiples of a strictly feasible direction that a repair tries, in the same states.
_REPAIRS = np.geomspace(1e-13, 0.1, 27)
USE_DEFAULT = "the default method without options of the LMIs, which needs no such Gramians"
_OUT_OF_TIME = (
    "The time limit passed, or would have, before the solver found a solution of the LMI. "
    f"Raise time_limit, or use {USE_DEFAULT}."
)


class GramianLmi:
    """The inequality of one pencil. Its unknowns and weights refer to the pencil's own states.

    Args:
        sizes: Roughly the diagonal of the solution, which sets the scaling.
        log: Each solve appends its statistics here.
    """

    def __init__(
        self,
        pencil: Pencil,
        structure: Structure,
        sizes: Array,
        settings: SolverSettings,
        log: list[SolverStatistics],
    ) -> None:
        self._scales = np.sqrt(sizes)
        self._pencil = pencil.rescaled(self._scales)
        self._structure, self._settings, self._log = structure, settings, log
        self.inequality = INEQUALITIES[structure.kind](self._pencil)
        self.patterns = structure.patterns(self._scales)

    def minimize(self, weight: Matrix, time_share: float = 1.0) -> Unknowns:
        """The solution of least trace(weight · R), not yet checked."""
        if self._is_lyapunov_equation:
            # The ordinary Gramian lies below every solution, whatever the weight.
            start = time.perf_counter()
            source = np.sqrt(_NATIVE_MARGIN) * np.eye(len(self._scales))
            R = self._lyapunov(np.hstack([self._pencil.B, source]))
            trace = float((self.unscaled({"R": R})["R"] * weight).sum())
            seconds, unknowns = time.perf_counter() - start, self.patterns["R"].count
            self._log.append(SolverStatistics("lyapunov", "optimal", seconds, unknowns, trace))
            return self.unscaled({"R": R})
        native = self._structure.size().solvers(self._settings.name)[0] == "native"
        weight = scaled(self._scales, weight, self._scales)
        margin = _SPLIT_MARGIN if is_sparse(self._pencil.N) else _DENSE_MARGIN
        least = _NATIVE_MARGIN if self._structure.corners == 1 else POLYTOPE_MARGIN
        program = self._program(weight, least if native else margin)
        return self.unscaled(self._solve(program, replace(self._settings, time_share=time_share)))

    def require_feasible(self) -> None:
        """Raise `InfeasibleError` if the native solver refutes the inequality."""
        program = self._program(identity_like(self._pencil.N), _NATIVE_MARGIN)
        with suppress(SolverError):
            self._solve(program, replace(self._settings, name="native", tolerance=np.inf))

    def repairs(self, solution: Unknowns) -> Iterator[Unknowns]:
        """Solutions that satisfy the strict inequality: this one if it does, then ever safer ones.

        M is affine, so adding t times a direction whose linear part exceeds I adds t·I to M.
        """
        values = {k: scaled(1 / self._scales, X, 1 / self._scales) for k, X in solution.items()}
        if mended := holds_strictly(self.inequality, values):
            yield solution
        for step in _REPAIRS:
            moved = {name: X + step * self._interior[name] for name, X in values.items()}
            if holds_strictly(self.inequality, moved):
                mended = True
                yield {
                    name: solution[name] + step * X
                    for name, X in self.unscaled(self._interior).items()
                }
        if not mended and time.monotonic() > self._settings.deadline:
            raise OutOfTimeError(_OUT_OF_TIME)

    def infeasible(self) -> InfeasibleError:
        return InfeasibleError(_infeasible_message(self._structure))

    def unscaled(self, values: Unknowns) -> Unknowns:
        scales = self._scales
        return {name: symmetric_part(scaled(scales, X, scales)) for name, X in values.items()}

    @property
    def _is_lyapunov_equation(self) -> bool:
        structure = self._structure
        return structure.is_free and (structure.kind, self._settings.name) == (
            "generalized",
            "auto",
        )

    @cached_property
    def _interior(self) -> Unknowns:
        """A direction with the structure whose linear part is at least about I."""
        identity = identity_like(self._pencil.N)
        if self._structure.is_free:
            X = self._lyapunov(identity)
            return (
                {"R": X}
                if self._structure.kind == "generalized"
                else {"R": 4 * X, "P": 4 * X - 2 * identity}
            )
        program = self._program(identity, 1.0)
        return self._solve(program, replace(self._settings, tolerance=1e-2))

    def _lyapunov(self, source: Array) -> Array:
        """The Gramian for a dense pencil, in which N is the identity."""
        schur = SchurForm.of(self._pencil.F)
        if len(schur.unstable_eigenvalues(discrete=True)):
            raise SolverError(
                "The poles are too lightly damped or too far apart for the LMIs in double "
                'precision. Use method="balanced".'
            )
        L = hammarling_factor(schur, source, discrete=True)
        return np.asarray(L @ L.T)

    def _program(self, weight: Matrix, margin: float) -> Program:
        if is_sparse(self._pencil.N):
            weight = sp.csr_array(weight)
        return Program(self.inequality, self.patterns, weight, margin, self._structure.blocks)

    def _solve(self, program: Program, settings: SolverSettings) -> Unknowns:
        attempts = solvers.solve(program, self._structure.size(), settings)
        self._log.extend(attempt.statistics for attempt in attempts)
        found = [attempt for attempt in attempts if attempt.values is not None]
        if found:
            return min(found, key=lambda each: each.statistics.objective or 0.0).values or {}
        last = attempts[-1].statistics
        if last.status == "infeasible" and not self._structure.is_free:
            raise self.infeasible()
        if last.status == "time limit":
            raise OutOfTimeError(_OUT_OF_TIME)
        names = " and ".join(attempt.statistics.solver for attempt in attempts)
        raise SolverError(
            f"The LMI was neither solved nor shown to be infeasible by {names}. Try another "
            f"solver, or {USE_DEFAULT}."
        )


def _infeasible_message(structure: Structure) -> str:
    if structure.corners > 1 and structure.kept is None:
        first = 'method="extended", which is feasible more often; ' * (structure.kind != "extended")
        return (
            f"The {structure.kind} Gramian inequalities have no solution that the members share, "
            f"as a checked dual certificate shows. Try {first}members that lie closer together; "
            "or the default method, which proves each member and says nothing of their mixtures."
        )
    if structure.kept is not None:
        return (
            f"The {structure.kind} Gramian inequalities are infeasible with one repeated value on "
            "the discarded states of this basis, as a checked dual certificate shows. Try other "
            "orders, or leave out the method and the options of the LMIs: the default's "
            "proof needs no such Gramians."
        )
    if len(structure.blocks) >= MANY_BLOCKS:  # here the other remedies are too costly, as a rule
        graph = structure.links is not None and structure.kind == "extended"
        return (
            f"The {structure.kind} Gramian inequalities are infeasible with a block for each "
            f"subsystem{' and a P that follows the coupling graph' * graph}, as a checked dual "
            f"certificate shows: the subsystems are coupled too strongly. Use {USE_DEFAULT}."
        )
    remedies = [USE_DEFAULT]
    if structure.links is not None and structure.kind == "extended":
        remedies.insert(0, 'pattern="full"')
    if structure.kind == "generalized":
        remedies.insert(0, 'method="extended", which is feasible more often')
    return (
        f"The {structure.kind} Gramian inequalities are infeasible with this block-diagonal "
        "structure, as a checked dual certificate shows: the blocks are coupled too strongly. "
        f"Try {'; '.join(remedies)}; or merge strongly coupled blocks."
    )

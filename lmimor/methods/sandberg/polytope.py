"""Sandberg's inequalities on the corners of a polytope of models, with R and S in common."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lmimor.arrays import Array, block_diagonal
from lmimor.certificates.family import FamilyCertificate
from lmimor.certificates.gramian_check import CheckedGramians, Gramians
from lmimor.certificates.polytope import PolytopeProof
from lmimor.errors import CertificateError, InfeasibleError, SolverError
from lmimor.lmi.gramian import GramianLmi
from lmimor.lmi.inequality import Pencil
from lmimor.lmi.program import SolverSettings
from lmimor.lmi.structure import Structure
from lmimor.methods.common_projection import FamilyAnalysis
from lmimor.methods.sandberg.planner import Planner
from lmimor.methods.sandberg.search import Search, Steps
from lmimor.methods.sandberg.trace import GramianAnalysis, least_trace
from lmimor.methods.sandberg.workspace import Workspace
from lmimor.models.partition import Partitioned
from lmimor.reduction.candidate import BoundPart, Candidate, Round
from lmimor.reduction.factorizations import FactoredFamily, FactoredModel
from lmimor.reduction.orders import Orders
from lmimor.reduction.result import Reduction
from lmimor.systems.realization import Basis
from lmimor.systems.system import System

_NOT_AFFINE = (
    "In continuous time the extended inequalities are not affine in A, so the bound is for the "
    'members alone. method="generalized" covers their mixtures, as both do in discrete time.'
)


class PolytopeAnalysis(FamilyAnalysis):
    """One truncation of all members. No pre-reduction comes first, as none would cover mixtures.

    Args:
        steps: Those of the tight objective, or None for Gramians that serve every order.
        space: Those Gramians, if the user has solved for them.
    """

    def __init__(
        self,
        planner: Planner,
        steps: Steps | None,
        space: Workspace | None = None,
    ) -> None:
        assert isinstance(planner.source, FactoredFamily)
        super().__init__(planner.source)
        self.method, self._planner, self._steps = planner.options.kind, planner, steps
        self._objective = "custom" if space else "tight" if steps else "trace"
        self._spaces: dict[object, Workspace] = {}
        self._start = (space, ()) if space else least_trace(planner, planner.whole_workspace())

    def _values(self) -> Sequence[Array]:
        return self._source.model.split(self._start[0].values)

    def _predicted(self, values: Array) -> Array:
        return super()._predicted(values) if self._steps is None else 2 * values

    def _members(self, orders: Orders) -> list[Candidate]:
        (space, notes), rounds = self._start, list[Round]()
        if self._steps is not None:
            assert space.proof is not None
            rounds = [
                Round("least trace", space.proof.bound(orders), space.statement.matching_point)
            ]
            start = self._planner.restarted(space)
            search = Search(self._planner, start, orders, replace(self._steps, basis="balanced"))
            search.run()
            rounds += search.rounds
            if search.best and min(rounds, key=lambda step: step.bound or np.inf) is not rounds[0]:
                space = search.best
        found = []
        for index, source in enumerate(self._source.members):
            planner = Planner(source, self._planner.options)
            analysis = GramianAnalysis(planner, _corner(space, index), self._objective, notes)
            found.append(replace(analysis._truncate(orders), rounds=tuple(rounds)))
            self._spaces[found[-1].model] = space
        return found

    def _concluded(self, result: Reduction, worst: Candidate) -> Reduction:
        space, self._spaces = self._spaces.get(worst.model), {}
        if space is None or not space.statement.corners:
            return result
        if space.statement.matching_point is not None:
            return result.noting(_NOT_AFFINE)
        claims = [each._claim for each in result.members if each._claim is not None]
        try:
            proof = _proof(space, [claim.reduced for claim in claims])
            bound, rounding = proof.tightest(claims)
        except (CertificateError, InfeasibleError, SolverError) as failure:
            return result.noting(f"The bound is for the members alone. {failure}")
        members = result.certificate
        if not isinstance(members, FamilyCertificate) or result.bound is None:
            return result
        if bound > result.bound:
            parts = BoundPart("truncation", bound - rounding), BoundPart("rounding", rounding)
            result = replace(result, bound=bound, parts=parts)
        proof = replace(proof, bound=bound)
        return replace(result, certificate=replace(members, polytope=proof))


def _corner(space: Workspace, index: int) -> Workspace:
    statement, proof = space.statement, space.proof
    if not statement.corners or proof is None:
        return space
    statement = replace(statement, model=statement.corners[index], corners=())
    own = Gramians(*(X[index] if X.ndim > 2 else X for X in proof.gramians))
    return replace(space, statement=statement, proof=CheckedGramians(statement, own))


def _proof(space: Workspace, reduced: Sequence[Partitioned]) -> PolytopeProof:
    """In the states of the reduced members, where an untouched block has the user's own."""
    assert space.proof is not None
    back, bases = [], []
    for (W, V), order in zip(space.bases, reduced[0].blocks, strict=True):
        identity = np.eye(len(V))
        back.append(Basis(V.T, W.T) if order == len(V) else Basis(identity, identity))
        bases.append(identity if order == len(V) else V)
    gramians = space.proof.gramians.transformed(back)
    return PolytopeProof(block_diagonal(bases), gramians, _resolvent(space, reduced))


def _resolvent(space: Workspace, reduced: Sequence[Partitioned]) -> tuple[Array, Array]:
    """P and R of the reduced members' inequality with B = I. The source of 2·I leaves a margin."""
    statement, order = space.statement, reduced[0].order
    if not order:
        return np.zeros((0, 0)), np.zeros((0, 0))
    A, identity = np.array([each.matrices(sparse=False)[0] for each in reduced]), np.eye(order)
    first = System(A[0], 2 * identity, identity, dt=reduced[0].model.dt)
    factors = FactoredModel(Partitioned.of(first)).factors
    sizes = ((factors.Lp * factors.scales[:, None]) ** 2).sum(axis=1)
    pencil = Pencil.of(A, np.broadcast_to(first.B, A.shape), statement.frequency, (order,))
    structure = Structure(statement.kind, (order,), corners=len(A))
    problem = GramianLmi(pencil, structure, sizes, SolverSettings(tolerance=0.1), [])
    found = problem.minimize(identity)
    return found["P" if "P" in found else "R"], found["R"]

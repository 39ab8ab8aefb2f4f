"""The model being reduced, with the factorizations that methods share."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from lmimor import limits
from lmimor.arrays import EPS, Array, is_sparse, read_only
from lmimor.deadline import seconds_left
from lmimor.equations.gramians import ROUTES, try_iteration
from lmimor.equations.iterations import IteratedFactors
from lmimor.equations.schur import require_dense_memory
from lmimor.errors import InputError, SolverError, UnstableError
from lmimor.measures.low_rank import LOW_RANK_ROUTES, dense_is_affordable, suits_low_rank
from lmimor.models.family import Family, about_member
from lmimor.models.interconnection import as_system
from lmimor.models.partition import Partitioned
from lmimor.progress import expect, is_long, stage
from lmimor.resources import blas_threads
from lmimor.systems.balancing import Balancing, GramianFactors
from lmimor.systems.realization import project, rescale, symmetric_pencil
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel
from lmimor.validation import choice

# Up to this order, dropping weak states saves no time.
_SMALL_ORDER = 60
# States are far too weak if together they hold less than this share of the least possible error.
_NEGLIGIBLE = 1e-4
# Balancing cannot resolve states with less than this share of the gain.
_DROWNED = 1e-11
# Times the cube of the order, roughly what the Schur form and the Gramians take on one core.
DENSE_SECONDS = 1e-9
_STEPS_TO_A_MODEL = 6
_MOSTLY_ZERO = 0.02


class FactoredModel:
    """Each factorization is computed at most once, when first used.

    `if_unstable` turns the finding that the model is unstable into the message for the user.
    """

    # Whether its Gramians are only sketched, so that no dense step may follow.
    is_sketched = False
    # The members, if it stands for several models with the same states.
    corners: tuple[Partitioned, ...] = ()

    def __init__(
        self, model: Partitioned, gramians: str = "auto", if_unstable: Callable[[str], str] = str
    ) -> None:
        self.model, self.if_unstable = model, if_unstable
        self.gramians = choice("gramians", gramians, (*ROUTES, "dense", *LOW_RANK_ROUTES))

    @cached_property
    def is_low_rank(self) -> bool:
        """Whether Gramians are to be low-rank factors, from sparse solves alone."""
        if self.gramians == "auto":
            return suits_low_rank(self.model.model, self.model.blocks)
        return self.gramians in LOW_RANK_ROUTES and self.model.order > 0

    def require_dense(
        self, what: str = "This method", remedy: str = 'Use a method such as "balanced" or "lqg"'
    ) -> None:
        """Raise an error that names `what` if dense matrices are ruled out or would take hours."""
        if not self.is_low_rank:
            return
        if self.gramians != "auto":
            why = f"gramians={self.gramians!r} rules them out"
        elif not dense_is_affordable(self.model.order):
            why = f"{self.model.order:,} states are too many for them"
        else:
            return
        raise InputError(
            f'{what} needs dense matrices, and {why}. {remedy}, or insist on gramians="dense".'
        )

    def derived(self, model: Partitioned) -> "FactoredModel":
        """A source for a substitute of the model, to be factored in the same way."""
        return FactoredModel(model, self.gramians, self.if_unstable)

    def padded(self, values: Sequence[Array]) -> list[Array]:
        """The values of each block, with a zero for each state that has none."""
        pairs = zip(values, self.model.blocks, strict=True)
        return [np.pad(part, (0, size - len(part))) for part, size in pairs]

    def shown(self, values: Sequence[Array]) -> Array | tuple[Array, ...]:
        """The values of each block as users get them: padded, locked, and alone if unstructured."""
        locked: tuple[Array, ...] = tuple(map(read_only, self.padded(values)))
        return locked if self.model.structured else locked[0]

    @cached_property
    def scaled(self) -> TriangularModel:
        """The closed loop in scaled states, which both routes to the Gramians start from."""
        order = self.model.order
        # A time limit must also hold the first start and its measurement.
        steps = 1 if seconds_left() == np.inf else _STEPS_TO_A_MODEL
        if is_long(seconds := steps * DENSE_SECONDS * order**3):
            require_dense_memory(order)  # work that is refused needs no announcement
            expect(seconds, f"Work on dense matrices of {order:,} states", self._quicker_route())
        with stage("scaling the states"), blas_threads(order):
            return TriangularModel(self.model.closed_loop())

    @cached_property
    def standard(self) -> Partitioned:
        """The model without E, in its own states."""
        model = self.model.model
        if not isinstance(model, System) or model.E is None or "scaled" not in vars(self):
            return self.model.standard()
        system = rescale(self.scaled.system, 1 / self.scaled.scales)  # exact: powers of two
        return Partitioned(system, self.model.blocks, self.model.structured)

    def _quicker_route(self) -> str:
        if self.is_low_rank:  # that route has failed, or does not serve this method
            return 'method="krylov" or "irka" needs no dense matrices, but gives no bound.'
        A = as_system(self.model.model).A
        if is_sparse(A) or np.count_nonzero(A) < _MOSTLY_ZERO * A.size:
            return 'As A is mostly zeros, gramians="adi" may take seconds, for an estimated bound.'
        return (
            'engine="hierarchical" is quicker if the blocks off the diagonal of A have low rank, '
            'and engine="scalapack" shares the work among processes.'
        )

    @property
    def plain_form(self) -> TriangularModel | None:
        """The closed loop, stable or not. None if an iteration has saved its Schur form."""
        if self.gramians == "auto" or (self.gramians == "sign" and self.model.order > _SMALL_ORDER):
            with suppress(UnstableError, SolverError):
                if self.iterated is not None and "form" not in vars(self):
                    return None
        with stage("finding the poles"):
            _ = self.scaled.schur
        return self.scaled

    @cached_property
    def noise(self) -> float:
        """How far the errors of the Schur form may move the model, and so its singular values."""
        form = self.plain_form
        return 0.0 if form is None else 8 * form.sensitivity.noise

    @cached_property
    def is_stable(self) -> bool:
        """An iteration for the Gramians that converges clearly saves the Schur form."""
        with suppress(UnstableError):
            if self.iterated is not None:
                return True
        with stage("finding the poles"):
            return self.scaled.is_stable

    @property
    def is_nearly_integrating(self) -> bool:
        """Whether one stable pole is so slow that its gain drowns all others in rounding."""
        form = self.plain_form
        if form is None or form.system.is_discrete or form.system.order < 2:
            return False
        slowest, following = np.sort(np.abs(form.poles))[:2]
        if not slowest <= 32 * EPS * form.schur.sizes.max() < following:
            return False
        still, moving = np.abs(form.transfer(np.array([0, 1j * following]) + slowest))
        return bool(moving.max(initial=0.0) < _DROWNED * still.max(initial=0.0))

    @cached_property
    def form(self) -> TriangularModel:
        """The Schur form of the closed loop, which must be stable."""
        with stage("finding the poles"):
            form = self.scaled
            _ = form.schur
        what, remedy = "The model", 'Reduce it with method="balanced", which keeps such poles.'
        if self.if_unstable is not str:
            remedy = ""
        if self.model.structured:
            what, remedy = "The closed loop", "Its subsystems may be unstable, but it may not."
        try:
            form.require_stable(what, remedy)
        except UnstableError as error:
            raise UnstableError(self.if_unstable(str(error))) from None
        return form

    @cached_property
    def iterated(self) -> IteratedFactors | None:
        """The Gramians from the sign or Smith iteration, where that is the quicker route."""
        # Once the Schur form is paid for, Hammarling's method is the faster.
        if self.gramians != "sign" and "form" in vars(self):
            return None
        G, route = self.scaled.system, self.gramians if self.gramians in ROUTES else "auto"
        given, pencil = self.model.model, None
        # Without E, the Schur form of a symmetric model is as cheap, and tells more.
        if isinstance(given, System) and given.E is not None and G.order >= limits.ITERATED_ORDER:
            pencil = symmetric_pencil(given, self.scaled.scales)
        with stage("computing the Gramians"), blas_threads(G.order):
            return try_iteration(
                G.A, G.B, G.C, G.is_discrete, route, lambda: self.form, pencil=pencil
            )

    @cached_property
    def factors(self) -> GramianFactors:
        """The factors of the ordinary Gramians of the closed loop, which must be stable."""
        self.require_dense()
        if self.iterated is not None:
            return GramianFactors.iterated(self.iterated, self.scaled.scales)
        form = self.form
        with stage("computing the Gramians"), blas_threads(self.model.order):
            return GramianFactors.of(form)

    @cached_property
    def hankel(self) -> Balancing:
        """The balancing of the ordinary Gramians."""
        return self.balance([self.model.order])[0]

    @cached_property
    def balancings(self) -> list[Balancing]:
        """The balancings of the diagonal blocks of the ordinary Gramians."""
        return self.balance(self.model.blocks) if len(self.model.blocks) > 1 else [self.hankel]

    def balance(self, blocks: Sequence[int], padding: float = 0.0) -> list[Balancing]:
        factors = self.factors
        with blas_threads(self.model.order):
            return factors.balance(blocks, padding)

    def lower_bound(self, order: int) -> float | None:
        """The next Hankel singular value: no model of this order has a smaller H∞ error."""
        if order >= self.model.order:
            return 0.0
        return max(0.0, float(self.hankel.values[order]) - self.hankel.noise - self.noise)

    @property
    def known_gain(self) -> float:
        """A lower bound on the H∞ norm, from whatever has been computed."""
        return float(self.hankel.values.max(initial=0.0)) if "factors" in vars(self) else 0.0

    def significant(self, order: int) -> System:
        """The closed loop without the states that are far too weak to matter at this order."""
        system, values = self.model.closed_loop(), self.hankel.values
        if system.order <= max(_SMALL_ORDER, order):
            return system
        tails = 2 * np.cumsum(values[::-1])[::-1]
        count = min(int(np.sum(tails > _NEGLIGIBLE * values[order])), self.hankel.count_above())
        if count > system.order * 3 // 4:
            return system
        small = project(self.standard.closed_loop(), *self.hankel.basis(count))
        return small if TriangularModel(small).is_stable else system


class FactoredFamily(FactoredModel):
    """Stable models with the same states, as the first of them with the mean of their Gramians."""

    def __init__(self, members: Sequence[FactoredModel]) -> None:
        super().__init__(members[0].model, "dense")
        self.members = members
        self.corners = tuple(each.model for each in members) * (len(members) > 1)

    @classmethod
    def of(cls, family: Family, blocks: Sequence[int] | None) -> "FactoredFamily":
        members = []
        for index, model in enumerate(family):
            with about_member(index), blas_threads():
                if not isinstance(model, System) or model.order != family[0].order:
                    raise InputError(
                        "One projection needs plain models with the same states. Of a loop, pass "
                        "the closed_loop(), with its orders as blocks=."
                    )
                members.append(FactoredModel(Partitioned.of(model, blocks), "dense", _all_stable))
                _ = members[-1].form
        return cls(members)

    @cached_property
    def factors(self) -> GramianFactors:
        each, scales = [member.factors for member in self.members], self.members[0].factors.scales
        Lp = np.hstack([X.Lp * (X.scales / scales)[:, None] for X in each])
        Lq = np.hstack([X.Lq / (X.scales / scales)[:, None] for X in each])
        Lp, Lq = (np.transpose(np.linalg.qr(L.T, mode="r")) / np.sqrt(len(each)) for L in (Lp, Lq))
        return GramianFactors(Lp, Lq, scales)

    def lower_bound(self, order: int) -> float | None:
        return max(each.lower_bound(order) or 0.0 for each in self.members)


def _all_stable(finding: str) -> str:
    return f"{finding} One projection needs stable members: leave this one out, or stabilize it."

"""A small dense substitute for a large sparse model, from low-rank factors of its Gramians."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg as la

from lmimor import limits
from lmimor.arrays import EPS, Array, slices
from lmimor.equations.sparse.adi import adi_factors
from lmimor.equations.sparse.factors import LowRankFactors, StalledError
from lmimor.equations.sparse.galerkin import SUBSPACES, galerkin_factors
from lmimor.errors import InputError
from lmimor.models.interconnection import Interconnection, Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.progress import whole_stage
from lmimor.resources import blas_threads, fits_in_memory
from lmimor.systems.operators import OperatorModel, is_large, operator_model
from lmimor.systems.realization import Basis
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

LOW_RANK_ROUTES = ("adi", *SUBSPACES)
_DENSE_COPIES = 12
# The factors have tens of columns for each input and output, and must stay thin.
_STATES_PER_SIGNAL = 50
# A model made of blocks no larger than this is a network, which has routes of its own.
_NETWORK_BLOCK = 200
# Beside a larger block, a subsystem this small is cheaper to keep than to project.
_KEPT_BLOCK = 30
# Larger bases of a projection are not kept for `result.projection`.
_MOST_BASIS_ENTRIES = 5e6
# States are kept down to the first of these shares of the largest value that leaves a stable model.
KEPT_LEVELS = 10.0 ** np.arange(-12, -3)
# Entries of a product with A or E that are held at once.
_BATCH_ENTRIES = 2**22


def suits_low_rank(model: Model, blocks: Sequence[int] = ()) -> bool:
    """Whether the model is sparse and large, has few inputs and outputs, and is no network."""
    blocks = model.orders if isinstance(model, Interconnection) else blocks or [model.order]
    return (
        model.order
        > max(limits.LARGE_ORDER, _STATES_PER_SIGNAL * (model.n_inputs + model.n_outputs))
        and max(blocks) > _NETWORK_BLOCK
        and is_large(as_system(model))
    )


def dense_is_affordable(order: int) -> bool:
    return order <= limits.AFFORDABLE_ORDER and fits_in_memory(_DENSE_COPIES * 8 * order**2)


class LowRankModel:
    """A stable sparse model with its Gramian factors, which are computed at once.

    Raises:
        UnstableError, StalledError: as the solver that `route` names.
    """

    def __init__(self, model: Partitioned, route: str = "adi") -> None:
        self._model = model
        # The projection behind a plain model's `substitute`, unless it is too large to keep.
        self.basis: Basis | None = None
        self.operators = operator_model(model.closed_loop())
        self._sizes = _differential_sizes(model, self.operators)
        with whole_stage("computing the Gramians"):
            self.factors = _factors(self.operators, route)

    @property
    def values(self) -> Array:
        """The leading Hankel singular values."""
        return self._hankel[1]

    @property
    def block_values(self) -> list[Array]:
        """Those of the diagonal blocks of the Gramians."""
        return [values for _, values, _ in self._blocks] if len(self._sizes) > 1 else [self.values]

    @cached_property
    def noise(self) -> float:
        """The size of the rounding error in each value."""
        return float(EPS * (4 * self._cancellation + np.sqrt(sum(self._sizes)) * self._largest))

    @cached_property
    def inexactness(self) -> float:
        """An estimate of what the factors' residuals hide of G, in the H∞ norm."""
        return float(8 * (self.factors.residual * self._cancellation + self.noise))

    @cached_property
    def substitute(self) -> Partitioned:
        """The stable dense model on the significant balanced states of each block."""
        top = max(values.max(initial=0.0) for values in self.block_values)
        is_plain = len(self._sizes) == 1 and isinstance(self._model.model, System)
        for level in KEPT_LEVELS:
            floor = max(level * top, self.noise)
            with blas_threads(self.operators.pencil.order):
                small = self._whole(floor) if is_plain else self._blockwise(floor)
            if TriangularModel(small.closed_loop()).is_stable:
                return small
        raise StalledError(
            f"The factors, of residual {self.factors.residual:.1e}, give an unstable projection."
        )

    @property
    def _largest(self) -> float:
        return float(self.values.max(initial=0.0))

    @cached_property
    def _cancellation(self) -> float:
        """How large Lq' E Lp would be if nothing cancelled in it."""
        Lp, Lq = self.factors.Lp, self.factors.Lq
        right, left = (np.sqrt(np.einsum("ij,ij->i", L, L)) for L in (Lp, Lq))
        return float(left @ np.abs(self.operators.pencil.apply(0, 1, right[:, None]))[:, 0])

    def _between(self, left: Array, a: float, e: float, right: Array) -> Array:
        """left' (a A + e E) right, without a second array of the size of `right`."""
        product = np.empty((left.shape[1], right.shape[1]))
        step = max(16, _BATCH_ENTRIES // max(1, len(right)))
        with blas_threads(len(right)):
            for start in range(0, right.shape[1], step):
                span = slice(start, start + step)
                product[:, span] = left.T @ self.operators.pencil.apply(a, e, right[:, span])
        return product

    @cached_property
    def _hankel(self) -> tuple[Array, Array, Array]:
        return _svd(self._between(self.factors.Lq, 0, 1, self.factors.Lp))

    @cached_property
    def _dynamics(self) -> Array:
        return self._between(self.factors.Lq, 1, 0, self.factors.Lp)

    def _whole(self, floor: float) -> Partitioned:
        U, V = _leading(self._hankel, floor)
        if len(self.factors.Lp) * V.shape[1] <= _MOST_BASIS_ENTRIES:
            self.basis = Basis(self.factors.Lq @ U, self.factors.Lp @ V)
        _, B, C, D, _ = self.operators
        B, C = U.T @ (self.factors.Lq.T @ B), C @ self.factors.Lp @ V
        small = self._model.closed_loop().replace(A=U.T @ self._dynamics @ V, B=B, C=C, D=D, E=None)
        return Partitioned(small, (small.order,), self._model.structured)

    @cached_property
    def _seen(self) -> Array:
        """E' Lq, the observability factor of the standard form."""
        return self.operators.pencil.apply(0, 1, self.factors.Lq, True)

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array, Array]]:
        return [_svd(self._seen[span].T @ self.factors.Lp[span]) for span in slices(self._sizes)]

    def _blockwise(self, floor: float) -> Partitioned:
        model, spans = self._model.model, slices(self._sizes)
        pairs = [_leading(block, floor) for block in self._blocks]
        if isinstance(model, Interconnection):
            parts = []
            for part, span, (U, V) in zip(model.subsystems, spans, pairs, strict=True):
                if span.stop - span.start == part.order <= _KEPT_BLOCK < max(self._sizes):
                    parts.append(part)
                    continue
                left, right = self.factors.Lq[span] @ U, self.factors.Lp[span] @ V
                parts.append(_projected(part, operator_model(part), left, right))
            return self._model.with_subsystems(parts)
        lefts, rights = [], []
        for span, (U, V) in zip(spans, pairs, strict=True):
            whole = span.stop - span.start <= _KEPT_BLOCK < max(self._sizes)
            lefts.append(np.eye(span.stop - span.start) if whole else self._seen[span] @ U)
            rights.append(lefts[-1] if whole else self.factors.Lp[span] @ V)
        # E may couple the blocks, so the basis of the standard form is carried through it.
        left = self.operators.pencil.factor(0, 1)(la.block_diag(*lefts), True)
        small = _projected(model, self.operators, left, la.block_diag(*rights))
        return Partitioned(small, tuple(X.shape[1] for X in rights), True)


def _factors(operators: OperatorModel, route: str) -> LowRankFactors:
    pencil, B, C, _, dt = operators
    if route in SUBSPACES:
        return galerkin_factors(pencil, B, C, discrete=bool(dt), subspace=route)
    return adi_factors(pencil, B, C, discrete=bool(dt), compress=False)


def _differential_sizes(model: Partitioned, operators: OperatorModel) -> tuple[int, ...]:
    """The number of states that each block has in `operators`."""
    order = operators.pencil.order
    if order == model.order or len(model.blocks) == 1:
        return model.blocks if order == model.order else (order,)
    if isinstance(model.model, System):
        raise singular_blocks(model)
    return tuple(operator_model(part).pencil.order for part in model.model.subsystems)


def singular_blocks(model: Partitioned) -> InputError:
    return InputError(
        f"E is singular, and splitting off the algebraic part would mix the blocks {model.blocks}. "
        "Pass the model as an Interconnection of its parts, or leave out blocks."
    )


def _svd(product: Array) -> tuple[Array, Array, Array]:
    with blas_threads():
        try:
            return la.svd(product, full_matrices=False)
        except np.linalg.LinAlgError:
            return la.svd(product, full_matrices=False, lapack_driver="gesvd")


def _leading(svd: tuple[Array, Array, Array], floor: float) -> tuple[Array, Array]:
    """What takes the two factors to the balanced states whose values exceed `floor`."""
    U, values, Vt = svd
    root = np.sqrt(values[values > floor])
    return U[:, : len(root)] / root, Vt[: len(root)].T / root


def _projected(system: System, operators: OperatorModel, left: Array, right: Array) -> System:
    """The model on bases with left' E right = I."""
    pencil, B, C, D, _ = operators
    A = left.T @ pencil.apply(1, 0, right)
    return system.replace(A=A, B=left.T @ B, C=C @ right, D=D, E=None)

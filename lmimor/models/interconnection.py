"""Subsystems and the wiring between them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmimor.arrays import (
    EPS,
    Array,
    Matrix,
    block_diagonal,
    dense,
    identity_like,
    is_sparse,
    largest_entry,
    read_only,
)
from lmimor.errors import InputError
from lmimor.models.conversion import as_plain_system
from lmimor.systems.algebra import Behaviour, Labels
from lmimor.systems.system import System, common_sample_time, label, time_domain
from lmimor.validation import counted, real_matrix, shaped, signal_names

# A closed loop of more states than this has a sparse A.
_SPARSE_ORDER = 1000


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Interconnection(Behaviour):
    """Immutable subsystems wired by u = K y + H w and z = F y + J w.

    Here u and y stack the subsystems' inputs and outputs, and w and z are the external signals.
    Subsystems may be unstable and may have feedthrough, as long as every algebraic loop has a
    unique solution. It can be called, indexed and scaled as a `System` can, and keeps its
    subsystems when it is.

    Args:
        subsystems: Models of one sample time. A nested `Interconnection` counts as one subsystem.
        coupling: K, dense or sparse; zero by default.
        inputs, outputs: H and F, dense or sparse; the identity by default.
        direct: J, the direct term from w to z, as in a sensitivity function. None stands for zero.
        input_names, output_names: Labels of w and z.
    """

    subsystems: tuple[System, ...]
    coupling: Matrix
    inputs: Matrix
    outputs: Matrix
    direct: Matrix | None
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None

    def __init__(
        self,
        subsystems: Iterable[Any],
        coupling: Any = None,
        inputs: Any = None,
        outputs: Any = None,
        direct: Any = None,
        *,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
    ) -> None:
        parts = tuple(map(as_system, subsystems)) if isinstance(subsystems, Iterable) else ()
        if not parts:
            raise InputError(f"subsystems is {subsystems!r}. Pass a list of one or more models.")
        common_sample_time(parts)
        m, p = sum(part.n_inputs for part in parts), sum(part.n_outputs for part in parts)
        K = np.zeros((m, p)) if coupling is None else real_matrix("coupling", coupling)
        K = shaped("coupling", K, m, p, "u = K y maps the stacked outputs to the stacked inputs")
        H = identity_like(K) if inputs is None else real_matrix("inputs", inputs)
        H = shaped("inputs", H, m, None, "one for each stacked input")
        F = identity_like(K.T) if outputs is None else real_matrix("outputs", outputs)
        F = shaped("outputs", F, None, p, "one for each stacked output")
        J = None if direct is None else real_matrix("direct", direct)
        if J is not None and (J.ndim or J):
            J = shaped("direct", J, F.shape[0], H.shape[1], "z = F y + J w maps w to z")
        if input_names is None and inputs is None:
            input_names = _stacked_names([part.input_names for part in parts])
        if output_names is None and outputs is None:
            output_names = _stacked_names([part.output_names for part in parts])
        vars(self).update(
            subsystems=parts,
            coupling=read_only(K),
            inputs=read_only(H),
            outputs=read_only(F),
            direct=read_only(J) if J is not None and largest_entry(J) else None,
            input_names=signal_names("input_names", input_names, H.shape[1]),
            output_names=signal_names("output_names", output_names, F.shape[0]),
        )
        _loop_inverse(self)

    @property
    def dt(self) -> float:
        return common_sample_time(self.subsystems)

    @property
    def is_discrete(self) -> bool:
        return bool(self.dt)

    @property
    def orders(self) -> tuple[int, ...]:
        """The number of states of each subsystem."""
        return tuple(part.order for part in self.subsystems)

    @property
    def order(self) -> int:
        """The total number of states."""
        return sum(self.orders)

    @property
    def n_inputs(self) -> int:
        return int(self.inputs.shape[1])

    @property
    def n_outputs(self) -> int:
        return int(self.outputs.shape[0])

    def replace(self, **changes: Any) -> "Interconnection":
        """A copy with the named constructor arguments changed."""
        return Interconnection(**{**self._arguments(), **changes})

    def _arguments(self) -> dict[str, Any]:
        """A direct term is named only if there is one, so other loops keep their pickles."""
        names = (field.name for field in fields(self))
        return {n: getattr(self, n) for n in names if n != "direct" or self.direct is not None}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Interconnection, **self._arguments()), ()

    def _between(
        self, left: Matrix, right: Matrix, outputs: Labels, inputs: Labels
    ) -> "Interconnection":
        return self.replace(
            inputs=self.inputs @ right,
            outputs=left @ self.outputs,
            direct=None if self.direct is None else left @ self.direct @ right,
            output_names=outputs,
            input_names=inputs,
        )

    def _offset(self, gain: Matrix) -> "Interconnection":
        return self.replace(direct=gain if self.direct is None else self.direct + gain)

    def closed_loop(self) -> System:
        """The model from w to z. Its states are those of the subsystems, in order."""
        parts = self.subsystems
        sparse = self.order > _SPARSE_ORDER or any(is_sparse(part.A) for part in parts)
        A, B, C, D = closed_loop_matrices(self, sparse=sparse)
        E = None
        if any(part.E is not None for part in parts):
            masses = [identity_like(part.A) if part.E is None else part.E for part in parts]
            E = block_diagonal(masses, sparse=sparse)
        return System(
            A, B, C, D, E, self.dt, input_names=self.input_names, output_names=self.output_names
        )

    def __repr__(self) -> str:
        orders = " + ".join(map(str, self.orders)) if len(self.orders) <= 8 else self.order
        return (
            f"Interconnection({len(self.subsystems)} subsystems, {orders} states, "
            f"{counted(self.n_inputs, 'input')}, {counted(self.n_outputs, 'output')}, "
            f"{time_domain(self.dt)})"
        )


Model = System | Interconnection


def as_model(model: Any) -> Model:
    """Any accepted kind of model as one of the package's two."""
    return model if isinstance(model, Interconnection) else as_plain_system(model)


def as_system(model: Any) -> System:
    """Any accepted kind of model as a `System`; an `Interconnection` gives its closed loop."""
    return model.closed_loop() if isinstance(model, Interconnection) else as_plain_system(model)


def parts_of(model: Model) -> Sequence[System]:
    """The subsystems of a loop, or a plain model alone."""
    return model.subsystems if isinstance(model, Interconnection) else [model]


def with_parts(loop: Interconnection, parts: Mapping[int, System]) -> Interconnection:
    """The loop with other subsystems in these positions."""
    return loop.replace(subsystems=[parts.get(*pair) for pair in enumerate(loop.subsystems)])


def wiring_matrices(loop: Interconnection) -> dict[str, Matrix]:
    """K, H, F and J by their attributes' names, with zeros for a direct term that is not there."""
    J = sp.csr_array((loop.n_outputs, loop.n_inputs)) if loop.direct is None else loop.direct
    return {"coupling": loop.coupling, "inputs": loop.inputs, "outputs": loop.outputs, "direct": J}


def closed_loop_matrices(
    loop: Interconnection, *, sparse: bool
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """A, B, C and D of the closed loop, all sparse or all dense."""
    A, B, C, D = (
        block_diagonal([getattr(part, name) for part in loop.subsystems], sparse=sparse)
        for name in "ABCD"
    )
    wiring = (*wiring_matrices(loop).values(), _loop_inverse(loop))
    K, H, F, J, inverse = (sp.csr_array(matrix) if sparse else dense(matrix) for matrix in wiring)
    state_to_y, w_to_y = inverse @ C, inverse @ (D @ H)
    return A + B @ (K @ state_to_y), B @ (H + K @ w_to_y), F @ state_to_y, F @ w_to_y + J


def closing_terms(loop: Interconnection) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """The sizes of the terms in each entry of the closed loop. Rounding errs by eps times these.

    The inverse of an algebraic loop errs by its square, times the size of I - D K.
    """
    A, B, C, D = (
        abs(block_diagonal([getattr(part, name) for part in loop.subsystems], sparse=True))
        for name in "ABCD"
    )
    wiring = (*wiring_matrices(loop).values(), _loop_inverse(loop))
    K, H, F, J, inverse = (abs(sp.csr_array(matrix)) for matrix in wiring)
    state_to_y, w_to_y = (inverse @ X for X in (C, D @ H))
    state_to_y, w_to_y = (inverse @ (X + D @ (K @ X)) for X in (state_to_y, w_to_y))
    return A + B @ (K @ state_to_y), B @ (H + K @ w_to_y), F @ state_to_y, F @ w_to_y + J


def _loop_inverse(loop: Interconnection) -> Matrix:
    """(I - D K)⁻¹, which solves the algebraic loops."""
    parts = loop.subsystems
    if not any(part.D.any() for part in parts):
        return identity_like(loop.coupling.T)
    gain = block_diagonal([part.D for part in parts], sparse=True) @ sp.csr_array(loop.coupling)
    gain.eliminate_zeros()
    count, groups = connected_components(gain, connection="strong")
    owners = np.repeat(np.arange(len(parts)), [part.n_outputs for part in parts])
    gain = dense(gain)
    for group in range(count):
        members = np.flatnonzero(groups == group)
        if _has_unit_eigenvalue(gain[np.ix_(members, members)]):
            names = ", ".join(label(parts, int(index)) for index in np.unique(owners[members]))
            raise InputError(
                f"The algebraic loop through {names} is ill-posed: I - D K is singular. "
                "Change the coupling or the feedthrough D on that loop."
            )
    return np.linalg.inv(np.eye(len(gain)) - gain)


def _has_unit_eigenvalue(gain: Array) -> bool:
    gain = la.lapack.dgebal(gain, scale=1, permute=0)[0]
    return bool(la.svdvals(np.eye(len(gain)) - gain)[-1] <= 16 * EPS * (1 + la.norm(gain, 1)))


def _stacked_names(names: Sequence[tuple[str, ...] | None]) -> list[str] | None:
    """The subsystems' signal names in a row, if all have names and none is used twice."""
    stacked = [name for part in names for name in part or ()]
    return stacked if None not in names and len(set(stacked)) == len(stacked) else None

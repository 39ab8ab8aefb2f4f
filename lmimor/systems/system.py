"""The state-space model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import lmimor
from lmimor.arrays import Array, Matrix, block_diagonal, dense, identity_like, is_sparse, read_only
from lmimor.errors import InputError
from lmimor.spelling import printable, visible
from lmimor.systems.algebra import Behaviour, Labels
from lmimor.systems.evaluation import lu_response
from lmimor.validation import counted, real_matrix, sample_time, shaped, signal_names


@dataclass(frozen=True, init=False, eq=False, repr=False)
class System(Behaviour):
    """An immutable model E x' = A x + B u, y = C x + D u, where x' is dx/dt or the next state.

    It can be called, as `G(2j)`, indexed, as `G[0, 1]` or `G["y", "u"]`, and added to or multiplied
    by numbers, matrices and other models.

    Args:
        A, B, C, D, E: Real matrices as arrays, nested lists, scalars or sparse matrices. They are
            copied. `A` and `E` stay sparse if `A` is; the others are held dense. `D` defaults to
            zero and `E` to the identity. For a static gain, pass empty `A`, `B` and `C`.
        dt: 0 for continuous time; the sampling period, or True if unknown, for discrete time.
        input_names, output_names, name: Labels, which reduction keeps.
    """

    A: Matrix
    B: Array
    C: Array
    D: Array
    E: Matrix | None
    dt: float
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    name: str | None

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        E: Any = None,
        dt: float = 0,
        *,
        input_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
        name: str | None = None,
    ) -> None:
        A, B, C, D = _fitted(A, B, C, D)
        if E is not None:
            E, why = real_matrix("E", E), "the shape of A"
            if not E.ndim:  # MATLAB's ss takes the sample time in this place
                why += ". If it is a sample time, pass it as dt"
            E = shaped("E", E, len(B), len(B), why)
            E = read_only(sp.csr_array(E) if is_sparse(A) else dense(E))
        if name is not None and not isinstance(name, str):
            raise InputError(f"name is {name!r}. Give a string.")
        vars(self).update(
            A=read_only(A),
            B=read_only(B),
            C=read_only(C),
            D=read_only(D),
            E=E,
            dt=sample_time(dt),
            input_names=signal_names("input_names", input_names, D.shape[1]),
            output_names=signal_names("output_names", output_names, D.shape[0]),
            name=name,
        )

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.B)

    @property
    def n_inputs(self) -> int:
        return int(self.D.shape[1])

    @property
    def n_outputs(self) -> int:
        return int(self.D.shape[0])

    @property
    def is_discrete(self) -> bool:
        return bool(self.dt)

    def replace(self, **changes: Any) -> "System":
        """A copy with the named constructor arguments changed."""
        return System(**{**self._arguments(), **changes})

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy's matrices are locked too.
        return partial(System, **self._arguments()), ()

    def _at(self, point: complex) -> Array:
        """The transfer matrix at one point; infinite where the pencil is exactly singular."""
        return np.asarray(lu_response(self.A, self.B, self.C, self.E, point) + self.D)

    def _between(self, left: Matrix, right: Matrix, outputs: Labels, inputs: Labels) -> "System":
        B, C, D = self.B @ right, left @ self.C, left @ self.D @ right
        return self.replace(B=B, C=C, D=D, output_names=outputs, input_names=inputs)

    def _offset(self, gain: Matrix) -> "System":
        return self.replace(D=self.D + gain)

    def _after(self, model: Any) -> "System":
        """The product with a model that drives this one. A SISO factor acts on every channel."""
        first = on_every_channel(lmimor.as_system(model), self.n_inputs)
        second = on_every_channel(self, first.n_outputs)
        return lmimor.series(first, second).closed_loop()

    def _beside(self, model: Any) -> "System":
        other = lmimor.as_system(model)
        if self.D.shape != other.D.shape:
            raise InputError(
                f"The models have {self.D.shape} and {other.D.shape} outputs and inputs. "
                "A sum or difference needs the same numbers on both sides."
            )
        both = (self, other)
        sparse = any(is_sparse(part.A) for part in both)
        masses = [identity_like(part.A) if part.E is None else part.E for part in both]
        return self.replace(
            A=block_diagonal([self.A, other.A], sparse=sparse),
            B=np.vstack([self.B, other.B]),
            C=np.hstack([self.C, other.C]),
            D=self.D + other.D,
            E=None if self.E is None and other.E is None else block_diagonal(masses, sparse=sparse),
            dt=common_sample_time(both),
            name=None,
        )

    def __repr__(self) -> str:
        name = "" if self.name is None else printable(f"{self.name!r}, ")
        return (
            f"System({name}{counted(self.order, 'state')}, {counted(self.n_inputs, 'input')}, "
            f"{counted(self.n_outputs, 'output')}, {time_domain(self.dt)})"
        )


def on_every_channel(system: System, channels: int) -> System:
    """A copy of a SISO model for each channel. Any other model is returned as it is."""
    if system.D.shape != (1, 1) or channels <= 1:
        return system
    A, B, C, D, E = (
        None if X is None else block_diagonal([X] * channels, sparse=is_sparse(X))
        for X in (system.A, system.B, system.C, system.D, system.E)
    )
    return System(A, B, C, D, E, system.dt, name=system.name)


def time_domain(dt: float) -> str:
    if not dt:
        return "continuous time"
    return "discrete time" if dt is True else f"discrete time with dt={dt:g}"


def common_sample_time(systems: Sequence[System]) -> float:
    """The one `dt` of connected systems. Static gains fit any, and True fits any period."""
    timed = [
        (index, system.dt) for index, system in enumerate(systems) if system.order or system.dt
    ]
    if not timed:
        return 0
    first, dt = min(timed, key=lambda entry: entry[1] is True)
    for index, other in timed:
        if not (bool(dt) if other is True else np.isclose(other, dt, rtol=1e-12, atol=0)):
            raise InputError(
                f"The sample times differ: {label(systems, first)} has dt={dt} and "
                f"{label(systems, index)} has dt={other}. Convert them to one before connecting."
            )
    return dt


def label(systems: Sequence[System], index: int) -> str:
    """How messages refer to one of several subsystems."""
    name = systems[index].name
    return f"subsystem {index}" + ("" if name is None else f" ({visible(name)})")


def _fitted(A: Any, B: Any, C: Any, D: Any) -> tuple[Matrix, Array, Array, Array]:
    """The four matrices with shapes that fit each other."""
    A, B, C = real_matrix("A", A), dense(real_matrix("B", B)), dense(real_matrix("C", C))
    D = None if D is None else dense(real_matrix("D", D))
    order = A.shape[0] if A.ndim else 1
    A = shaped("A", A, order, order, "it must be square")
    if order == 0 and D is not None and B.size == C.size == 0:
        D = np.atleast_2d(D)
        return A, np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0)), D
    B = shaped("B", B, order, None, "one for each state")
    C = shaped("C", C, None, order, "one for each state")
    shape = (len(C), B.shape[1])
    if D is None or (D.ndim == 0 and D == 0):
        return A, B, C, np.zeros(shape)
    return A, B, C, shaped("D", D, *shape, "one row for each output, one column for each input")


def identity_key(part: System) -> tuple[object, ...]:
    """Equal for models with the same matrices, whatever their names and their storage."""
    E = sp.eye_array(part.order) if part.E is None else part.E
    matrices = [sp.csr_array(X, copy=True) for X in (part.A, part.B, part.C, part.D, E)]
    for X in matrices:
        X.sum_duplicates()
        X.eliminate_zeros()
    indices = (X.astype(np.int64).tobytes() for M in matrices for X in (M.indices, M.indptr))
    return (*((X.shape, X.data.tobytes()) for X in matrices), *indices)

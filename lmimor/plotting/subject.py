"""A model as the plots see it. A large sparse one is only ever solved with, never made dense."""

from contextlib import suppress
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from lmimor.arrays import Array, dense, is_sparse, largest_entry
from lmimor.equations.sparse.pencil import SingularPencilError, SparsePencil
from lmimor.errors import InputError
from lmimor.measures.responses import step_response
from lmimor.models.family import Family
from lmimor.models.interconnection import as_system
from lmimor.plotting.canvas import literal, method_name
from lmimor.reduction.result import Reduction
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import proper_form
from lmimor.systems.evaluation import solved_response
from lmimor.systems.operators import is_large
from lmimor.systems.system import System, common_sample_time
from lmimor.systems.triangular import TriangularModel

Channel = tuple[int, int]

# Above this order, a sparse model's responses come faster from sparse solves.
_SPARSE_ORDER = 600
_SLOW_POLES = 20
# A step of the Radau IIA method is x + 2 h Re(r (h A - p E)⁻¹ (A x + B u)).
_RADAU_POLE = 2 + 1j * np.sqrt(2)
_RADAU_RESIDUE = (6 - _RADAU_POLE) / (2j * np.sqrt(2))


class Subject:
    """A model or a result, with its label, poles and responses."""

    def __init__(self, given: Any, role: str) -> None:
        self.result = given if isinstance(given, Reduction) else None
        self.system = G = as_system(given.model if self.result else given)
        name = method_name(self.result) if self.result else literal(G.name or role)
        claim = None if self.result is None else self.result._claim
        self.weights = None if claim is None else claim.weights
        self.label = f"{name}, order {G.order}"
        self.is_sparse = is_sparse(G.A) and G.order > _SPARSE_ORDER
        self.has_all_poles = not is_large(G)

    @cached_property
    def _form(self) -> TriangularModel | None:
        """None for an improper model, which has no standard form."""
        with suppress(InputError):
            return TriangularModel(proper_form(self.system))
        return None

    @cached_property
    def _pencil(self) -> SparsePencil:
        return SparsePencil(self.system.A, self.system.E)

    @cached_property
    def poles(self) -> Array:
        """All finite poles; of a large sparse model, those nearest to s = 0 or z = 1."""
        if self.has_all_poles:
            if self._form is not None:
                return self._form.poles
            found: Array = la.eigvals(dense(self.system.A), dense(self.system.E))
            return np.asarray(found[np.abs(found) < 1e7 * self._size])
        pencil, shift = self._pencil, float(self.system.is_discrete)
        try:
            solve = pencil.factor(1, -shift)
        except SingularPencilError:
            shift += 1e-8 * self._size
            solve = pencil.factor(1, -shift)

        def apply(x: Array) -> Array:
            return solve(pencil.apply(0, 1, x.reshape(-1, 1)), False)

        inverse = LinearOperator(pencil.A.shape, apply, dtype=float)
        start = np.random.default_rng(0).standard_normal(pencil.order)
        with blas_threads():
            try:
                found = eigs(inverse, _SLOW_POLES, v0=start, maxiter=20, tol=1e-8)[0]
            except ArpackNoConvergence as error:
                found = error.eigenvalues
        return np.asarray(shift + 1 / found[np.abs(found) > 1e-10 * np.abs(found).max(initial=0)])

    @property
    def _size(self) -> float:
        return (largest_entry(self._pencil.A) or 1.0) / (largest_entry(self._pencil.E) or 1.0)

    @cached_property
    def rates(self) -> Array:
        """The poles s, or log(z) / dt. For those not computed, a guess at the fastest stands."""
        poles, dt = self.poles.astype(complex), self.system.dt
        if dt:
            return np.asarray(np.log(poles[np.abs(poles) > 1e-8]) / dt)
        return poles if self.has_all_poles else np.append(poles, -self._size)

    def transfer(self, omega: Array, channel: Channel | None) -> Array:
        """G or one entry of it, with shape (points, outputs, inputs). It is NaN at a pole."""
        G = self.system
        points = np.exp(1j * omega * G.dt) if G.is_discrete else 1j * omega
        with blas_threads(G.order), np.errstate(all="ignore"):
            if self.is_sparse or self._form is None:
                G = restricted(G, channel)
                return np.array([self._solved(G, point) for point in points])
            values = self._form.transfer(points)
        return values if channel is None else values[:, channel[0], channel[1], None, None]

    def _solved(self, G: System, point: complex) -> Array:
        with suppress(SingularPencilError):
            return np.asarray(solved_response(self._pencil.factor(-1, point), G.B, G.C) + G.D)
        return np.full(G.D.shape, np.nan)

    def step(self, spacing: float, count: int, channel: Channel | None) -> Array:
        """The step response at 0, spacing, …, with shape (points, outputs, inputs).

        It has `count` steps, or ends before an unstable model overflows.
        """
        growth = spacing * self.rates.real.max(initial=0.0)
        count = int(200 / growth) if growth * count > 200 else count
        if not self.is_sparse:
            G = restricted(self._form.system if self._form else self.system, channel)
            return step_response(G, spacing * np.arange(count + 1))
        G = restricted(self.system, channel)
        state, outputs = np.zeros(G.B.shape), [G.D]
        with blas_threads(), np.errstate(all="ignore"):
            if G.is_discrete:
                solve = self._pencil.factor(0, 1)
            else:
                solve = self._pencil.factor(spacing, -_RADAU_POLE)
            for _ in range(count):
                if G.is_discrete:
                    for _ in range(round(spacing / G.dt)):
                        state = solve(G.A @ state + G.B, False)
                else:
                    state += 2 * spacing * (_RADAU_RESIDUE * solve(G.A @ state + G.B, False)).real
                outputs.append(G.C @ state + G.D)
        return np.array(outputs)


def subjects(model: Any, results: tuple[Any, ...]) -> list[Subject]:
    """The full model, and after it the reduced ones. A family stands for its worst member."""
    role = "full"
    if isinstance(model, Family) and results:
        index, model, results = worst_member(model, results)
        role = f"member {index}"
    full, *reduced = every = [Subject(model, role), *(Subject(r, "reduced") for r in results)]
    if role != "full":
        full.label = f"{role}, order {full.system.order}"
    if not full.system.D.size:
        raise InputError("The model has no inputs or no outputs. Pass one with both.")
    for other in reduced:
        if other.system.D.shape != full.system.D.shape:
            raise InputError(
                f"The model has {full.system.D.shape} outputs and inputs, but a result has "
                f"{other.system.D.shape}. Pass results of this model."
            )
    common_sample_time([subject.system for subject in every])
    return every


def worst_member(family: Family, results: tuple[Any, ...]) -> tuple[int, Any, tuple[Any, ...]]:
    """The member with the largest bound in the first result: its index, model and results."""
    if not all(isinstance(r, Reduction) and len(r.members) == len(family) for r in results):
        raise InputError(
            f"The model is a family of {len(family)}, and a result is not. Pass results of this "
            "family, or pick a member, as family[i] and result.members[i]."
        )
    index = results[0]._worst_member
    return index, family[index], tuple(result.members[index] for result in results)


def restricted(system: System, channel: Channel | None) -> System:
    if channel is None or system.D.size == 1:
        return system
    row, column = channel
    B, C, D = system.B[:, [column]], system.C[[row]], system.D[row, column]
    return system.replace(B=B, C=C, D=D, input_names=None, output_names=None)


def checked_channel(system: System, channel: Any) -> Channel | None:
    """The indices of an (output, input) pair of indices or names."""
    if channel is None:
        return (0, 0) if system.D.size == 1 else None
    if not isinstance(channel, tuple | list) or len(channel) != 2:
        raise InputError(f"channel is {channel!r}. Give a pair (output, input), as (0, 0).")
    return (
        signal_index("output", channel[0], system.output_names, system.n_outputs),
        signal_index("input", channel[1], system.input_names, system.n_inputs),
    )


def signal_index(side: str, given: Any, names: tuple[str, ...] | None, count: int) -> int:
    if names and isinstance(given, str) and given in names:
        return names.index(given)
    if isinstance(given, Integral) and 0 <= int(given) < count:
        return int(given)
    named = f", or one of {', '.join(names[:12])}" if names else ""
    raise InputError(f"The {side} is {given!r}. Give 0 to {count - 1}{named}.")


def channel_name(system: System, channel: Channel) -> str:
    """As "force → speed"; empty where there is nothing to tell apart and nothing named."""
    if system.D.size == 1 and not (system.input_names or system.output_names):
        return ""
    row, column = channel
    source = system.input_names[column] if system.input_names else f"input {column}"
    target = system.output_names[row] if system.output_names else f"output {row}"
    return literal(f"{source} → {target}")

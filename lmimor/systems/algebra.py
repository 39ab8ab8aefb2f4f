"""Calling, indexing and arithmetic of models, as in MATLAB and python-control."""

import re
from abc import ABC, abstractmethod
from numbers import Integral, Number
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
import scipy.sparse as sp

import lmimor
from lmimor.arrays import Matrix, is_sparse
from lmimor.errors import InputError
from lmimor.hints import nearest
from lmimor.validation import counted, real_matrix, shaped

if TYPE_CHECKING:
    from lmimor import System

Labels = tuple[str, ...] | None


class SignalError(InputError, IndexError):
    """An index or a name that is none of the model's signals."""


class Behaviour(ABC):
    """What a `System` and an `Interconnection` both do.

    Whatever needs numerics is short for a public function, which is looked up when it is called,
    since that function is built on these classes.
    """

    input_names: Labels
    output_names: Labels

    # NumPy is to leave `array * G` to the model, and indexing is not to make it a sequence.
    __array_ufunc__ = None
    __iter__ = None

    @property
    @abstractmethod
    def n_inputs(self) -> int: ...

    @property
    @abstractmethod
    def n_outputs(self) -> int: ...

    @abstractmethod
    def _between(self, left: Matrix, right: Matrix, outputs: Labels, inputs: Labels) -> Self:
        """left G right, with these names for its signals."""

    @abstractmethod
    def _offset(self, gain: Matrix) -> Self:
        """G + gain."""

    def __call__(self, s: Any, squeeze: bool = True) -> Any:
        """G(s), or G(z) in discrete time, with shape (outputs, inputs) and then that of `s`.

        With `squeeze`, a model of one input and one output gives only the shape of `s`.
        """
        try:
            points = np.asarray(s, complex)
        except (TypeError, ValueError):
            points = np.array(np.nan)
        if not np.isfinite(points).all():
            raise InputError(f"s is {s!r}. Give finite complex numbers, such as 2j for ω = 2.")
        system = lmimor.as_system(self)
        values = np.empty((*system.D.shape, *points.shape), complex)
        for index, point in np.ndenumerate(points):
            values[:, :, *index] = system._at(point)
        return values[0, 0] if squeeze and system.D.shape == (1, 1) else values

    def dc_gain(self) -> Any:
        """The steady-state gain, as `lmimor.dc_gain`."""
        return lmimor.dc_gain(self)

    dcgain = dc_gain

    def to_control(self, *, transfer_function: bool = False) -> Any:
        """The model for python-control, as `lmimor.to_control`."""
        return lmimor.to_control(self, transfer_function=transfer_function)

    def to_scipy(self) -> Any:
        """The model for scipy.signal, as `lmimor.to_scipy`."""
        return lmimor.to_scipy(self)

    def to_pymor(self) -> Any:
        """The model for pyMOR, as `lmimor.to_pymor`."""
        return lmimor.to_pymor(self)

    def to_zpk(self) -> Any:
        """The zeros, poles and gain, as `lmimor.to_zpk`."""
        return lmimor.to_zpk(self)

    def to_sos(self) -> Any:
        """Second-order sections, as `lmimor.to_sos`."""
        return lmimor.to_sos(self)

    def __getitem__(self, key: Any) -> Self:
        """G[outputs, inputs], each by position, name, slice or a list of positions and names."""
        if not isinstance(key, tuple) or len(key) != 2:
            raise SignalError(f"The index is {key!r}. Give outputs and inputs, as in G[0, :].")
        left, outputs = _selection("output", key[0], self.output_names, self.n_outputs)
        right, inputs = _selection("input", key[1], self.input_names, self.n_inputs)
        return self._between(left, right.T, outputs, inputs)

    def __mul__(self, other: Any) -> Any:
        """G * H is the product of transfer matrices, so the signal passes through H first."""
        if not _is_gain(other):
            return lmimor.as_system(self)._after(other) if _is_model(other) else NotImplemented
        gain = real_matrix("The factor", other)
        if not gain.ndim:
            return self.__rmul__(gain)
        gain = shaped("The factor", gain, self.n_inputs, None, "one for each input")
        return self._between(_identity(self.n_outputs), gain, self.output_names, None)

    def __rmul__(self, other: Any) -> Any:
        if not _is_gain(other):
            return lmimor.as_system(other)._after(self) if _is_model(other) else NotImplemented
        gain, names = real_matrix("The factor", other), None
        if not gain.ndim:
            gain, names = float(gain) * _identity(self.n_outputs), self.output_names
        gain = shaped("The factor", gain, None, self.n_outputs, "one for each output")
        return self._between(gain, _identity(self.n_inputs), names, self.input_names)

    def __truediv__(self, other: Any) -> Any:
        if not isinstance(other, Number):
            return NotImplemented
        if not (divisor := float(real_matrix("The divisor", other))):
            raise InputError("The divisor is 0. Divide a model by another number.")
        return self * (1 / divisor)

    def __neg__(self) -> Self:
        negative: Self = self * -1
        return negative

    @overload
    def __add__(self, other: "Behaviour") -> "System": ...
    @overload
    def __add__(self, other: Any) -> Any: ...
    def __add__(self, other: Any) -> Any:
        """A number is added to every entry of the transfer matrix."""
        if not _is_gain(other):
            return lmimor.as_system(self)._beside(other) if _is_model(other) else NotImplemented
        gain, shape = real_matrix("The summand", other), (self.n_outputs, self.n_inputs)
        gain = gain if gain.ndim else np.full(shape, gain)
        return self._offset(shaped("The summand", gain, *shape, "the model's outputs and inputs"))

    def __radd__(self, other: Any) -> Any:
        return lmimor.as_system(other)._beside(self) if _is_model(other) else self.__add__(other)

    @overload
    def __sub__(self, other: "Behaviour") -> "System": ...
    @overload
    def __sub__(self, other: Any) -> Any: ...
    def __sub__(self, other: Any) -> Any:
        if _is_gain(other):
            return self + -real_matrix("The summand", other)
        return self + -lmimor.as_system(other) if _is_model(other) else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        return (-self).__radd__(other)


def _is_gain(value: Any) -> bool:
    return isinstance(value, Number | np.ndarray | list) or is_sparse(value)


def _is_model(value: Any) -> bool:
    return hasattr(value, "dt") or hasattr(value, "sampling_time")


def _identity(size: int) -> Matrix:
    return sp.eye_array(size, format="csr")


def _selection(kind: str, key: Any, names: Labels, count: int) -> tuple[Matrix, Labels]:
    """The rows of the identity that `key` picks, and their names."""
    entries = key if isinstance(key, list | tuple | range) or np.ndim(key) else [key]
    picked = [index for entry in entries for index in _positions(kind, entry, names or (), count)]
    if not picked:
        raise SignalError(f"The index {key!r} selects no {kind}. Select at least one.")
    unique = names is not None and len(set(picked)) == len(picked)
    return _identity(count)[picked], tuple(names[i] for i in picked) if names and unique else None


def _positions(kind: str, entry: Any, names: tuple[str, ...], count: int) -> list[int]:
    if isinstance(entry, slice):
        ends = (entry.start, entry.stop, entry.step)
        if all(end is None or isinstance(end, Integral) for end in ends) and entry.step != 0:
            return list(range(count)[entry])
    elif isinstance(entry, str):
        if entry in names:
            return [names.index(entry)]
        vector = re.escape(entry) + r"\[\d+\]"
        if found := [index for index, name in enumerate(names) if re.fullmatch(vector, name)]:
            return found
    elif (
        not isinstance(entry, bool) and isinstance(entry, Integral) and -count <= int(entry) < count
    ):
        return [int(entry) % count]
    known = f", or a name such as {', '.join(map(repr, names[:10]))}" if names else ""
    raise SignalError(
        f"The model has no {kind} {entry!r}.{nearest(entry, names)} It has "
        f"{counted(count, kind)}: give a position from 0 to {count - 1}{known}."
    )

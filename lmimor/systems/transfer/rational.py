"""A state-space model of a matrix of rational functions, given by coefficients or by roots."""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from lmimor.arrays import Array, block_diagonal, dense
from lmimor.equations.schur import poles_by_blocks
from lmimor.errors import InputError, warn
from lmimor.systems.minimal import minimal_form
from lmimor.systems.probes import Probes, response
from lmimor.systems.system import System
from lmimor.systems.transfer.polynomials import ratio, roots
from lmimor.systems.transfer.sections import cascade, log_response
from lmimor.validation import real_matrix

Table = Sequence[Sequence[Any]]

# Shares of the gain on a time scale: a realization that misses by less than the first is right,
# and one that misses by more than the second is reported.
_RIGHT, _REPORTED = 1e-10, 1e-4


def realize(numerators: Table, denominators: Table, dt: float) -> System:
    """The model whose entry (i, j) is numerators[i][j] / denominators[i][j], in falling powers.

    A single entry gives its companion form, or cascaded sections if rounding would change that.
    Several give a minimal model, since a pole that they share would otherwise come back as states
    that no feedback can move.
    """
    rows = zip(numerators, denominators, strict=True)
    return _joined([[_from_polynomials(*pair, dt) for pair in zip(*r, strict=True)] for r in rows])


def realize_zpk(zeros: Table, poles: Table, gains: Table, dt: float) -> System:
    """The model whose entry (i, j) is gains[i][j] · ∏(s - zeros[i][j]) / ∏(s - poles[i][j]).

    Each entry is a cascade of sections. Several are joined as in `realize`.
    """
    rows = zip(zeros, poles, gains, strict=True)
    return _joined([[_from_roots(*entry, dt) for entry in zip(*r, strict=True)] for r in rows])


def _joined(entries: list[list[System]]) -> System:
    if len(entries) == len(entries[0]) == 1:
        return entries[0][0]
    dt = entries[0][0].dt
    A = block_diagonal([entry.A for row in entries for entry in row])
    B = np.vstack([block_diagonal([entry.B for entry in row]) for row in entries])
    C = block_diagonal([np.hstack([entry.C for entry in row]) for row in entries])
    D = np.block([[entry.D for entry in row] for row in entries])
    if not len(A):
        return System(A, B, C, D, dt=dt)
    # In units that give the channels like gains, a weak one is not taken for rounding noise.
    gains = np.array([[_typical_gain(entry) for entry in row] for row in entries])
    left = _power_of_two(gains.max(axis=1, keepdims=True))
    right = _power_of_two((gains / left).max(axis=0))
    minimal = minimal_form(System(A, B / right, C / left, D / left / right, dt=dt))
    return System(minimal.A, minimal.B * right, left * minimal.C, D, dt=dt)


def _from_roots(zeros: Any, poles: Any, gain: Any, dt: float) -> System:
    zeros, poles = _finite_roots("zeros", zeros), _finite_roots("poles", poles)
    gain = float(real_matrix("The gain", gain).item())
    zeros = zeros if gain else zeros[:0]
    _require_proper(len(zeros), len(poles), dt)
    system = cascade(zeros, poles, gain, dt)
    if gain and len(poles):
        probes = Probes.around(poles, bool(dt))
        with np.errstate(all="ignore"):
            values = np.exp(log_response(zeros, poles, probes.points) + np.log(complex(gain)))
        _report(_miss(system, probes, values))
    return system


def _from_polynomials(numerator: Any, denominator: Any, dt: float) -> System:
    top, bottom = (
        np.trim_zeros(dense(real_matrix("The transfer function", part)).ravel(), "f")
        for part in (numerator, denominator)
    )
    if not len(bottom):
        raise InputError("A denominator is zero. Give it a coefficient that is not.")
    _require_proper(len(top) - 1, len(bottom) - 1, dt)
    system, is_exact = _companion(top, bottom, dt)
    if is_exact or not system.order or not len(top):
        return system
    probes = Probes.around(poles_by_blocks(system.A), bool(dt))
    values = ratio(top, bottom, probes.points)
    miss = _miss(system, probes, values)
    if miss > _RIGHT:
        with suppress(InputError):  # roots that did not converge lack their conjugates
            sections = cascade(roots(top), roots(bottom), top[0] / bottom[0], dt)
            if (other := _miss(sections, probes, values)) < miss / 4:
                system, miss = sections, other
    _report(miss)
    return system


def _companion(top: Array, bottom: Array, dt: float) -> tuple[System, bool]:
    """The companion form with each entry rounded once, and whether that changed none."""
    order = len(bottom) - 1
    b, a = (
        [Fraction(term) / Fraction(bottom[0]) for term in part]
        for part in (np.pad(top, (order + 1 - len(top), 0)), bottom)
    )
    exact = [[Fraction(0), *(-term for term in a[1:])], [b[0]]]
    exact[1] += [upper - b[0] * lower for upper, lower in zip(b[1:], a[1:], strict=True)]
    try:
        first_row, outputs = rounded = [[float(term) for term in row] for row in exact]
    except OverflowError:
        raise InputError(
            f"Divided by the leading one, {bottom[0]:.4g}, the coefficients of the transfer "
            "function overflow. Pass zeros and poles, or change the unit of time."
        ) from None
    A = np.eye(order, k=-1)
    A[:1] = first_row[1:]
    system = System(A, np.eye(order, 1), np.array([outputs[1:]]), outputs[0], dt=dt)
    return system, np.array_equal(np.array(exact), np.array(rounded, object))


def _finite_roots(name: str, given: Any) -> Array:
    with suppress(TypeError, ValueError):
        values = np.array(given, complex).ravel()
        if np.isfinite(values).all():
            return values
    raise InputError(f"The {name} are {given!r}. Give finite numbers.")


def _require_proper(zeros: int, poles: int, dt: float) -> None:
    if zeros <= poles:
        return
    power = "" if zeros == poles + 1 else f"**{zeros - poles}"
    remedy = (
        f"This one needs future inputs: delay it, by dividing it by z{power}."
        if dt
        else "For an ideal derivative, as in a PID controller, add a derivative filter: multiply "
        f"by 1/(Tf s + 1){power}, as in K * control.tf(1, [Tf, 1]){power}, with 1/Tf about ten "
        "times the loop's bandwidth."
    )
    raise InputError(
        f"A numerator of degree {zeros} stands over a denominator of degree {poles}, which has no "
        f"state-space form. Pass a proper transfer function. {remedy}"
    )


def _miss(system: System, probes: Probes, values: Array) -> float:
    """The largest distance from `values`, as a share of the gain on the same time scale."""
    peaks = probes.peaks(values)
    usable = np.isfinite(values) & (peaks > 1e-250)
    distances = np.abs(response(system, probes.points)[usable, 0, 0] - values[usable])
    return float(np.nan_to_num(distances / peaks[usable], nan=np.inf).max(initial=0.0))


def _report(miss: float) -> None:
    if miss > _REPORTED:
        warn(
            f"At some frequencies the state-space form misses the transfer function by {miss:.2g} "
            "of its gain there, which is too small beside its gain elsewhere for double precision. "
            "Bounds are about the state-space form, which lmimor.as_system returns."
        )


def _typical_gain(entry: System) -> float:
    """The gain without D, at a point on the scale of the poles that is unlikely to be one."""
    if not entry.order:
        return 0.0
    sizes = np.abs(poles_by_blocks(entry.A) - entry.is_discrete)
    point = entry.is_discrete + np.exp(1j) * (np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    return float(np.nan_to_num(abs(response(entry.replace(D=0), np.array([point])).item())))


def _power_of_two(sizes: Array) -> Array:
    return np.asarray(np.ldexp(1.0, np.frexp(sizes)[1]))

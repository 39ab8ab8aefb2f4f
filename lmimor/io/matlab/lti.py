"""MATLAB's classes of linear models, each turned from its saved properties into a `System`.

An object keeps its numbers in a second object, `Data_`, which has `Ts` and a struct `Delay`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError
from lmimor.io.matlab.delays import delayed, require_room_for
from lmimor.io.variables import stored_sample_time
from lmimor.systems.system import System
from lmimor.systems.transfer.rational import realize, realize_zpk

# The weight of the new sample in forward Euler, backward Euler and the trapezoidal rule.
_FORMULAS = {"F": 0.0, "B": 1.0, "T": 0.5}


class UnknownLayoutError(Exception):
    """The properties are not those that this class is known to save."""


def properties(value: Any) -> dict[str, Any]:
    """An object's properties. Their capitals and final underscores vary with MATLAB's release."""
    stored = getattr(value, "properties", None)
    if not isinstance(stored, dict):
        raise UnknownLayoutError
    return {name.lower().rstrip("_"): member for name, member in stored.items()}


def _property(owner: Any, *names: str) -> Any:
    """The first of `names` that `owner` has. An estimated parameter gives its value."""
    stored = properties(owner)
    for name in filter(stored.__contains__, names):
        tunable = getattr(stored[name], "classname", None) == "param.Continuous"
        return _property(stored[name], "value") if tunable else stored[name]
    raise UnknownLayoutError


@dataclass
class Saved:
    """One model: `path` is its name in MATLAB, and `variable` that of its polynomials."""

    path: str
    data: Any
    variable: str = ""
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, name: str) -> Any:
        return _property(self.data, name)

    @property
    def dt(self) -> float:
        return stored_sample_time("Ts", self["ts"])

    def delays(self, shape: tuple[int, ...], entries: Any = 0.0) -> dict[str, Array]:
        """The delays in samples, for a model with `shape` before its internal ones are closed."""
        struct = self["delay"]
        stored = {kind: np.asarray(struct[kind].item(), float) for kind in struct.dtype.names}
        if np.any(entries):
            stored["IO"] = entries + (stored["IO"] if np.size(stored.get("IO", ())) else 0)
        for kind, values in stored.items():
            named = f"It has {'input-output' if kind == 'IO' else kind.lower()} delays"
            # An internal delay has channels of its own, even if its length is zero.
            if not self.dt and (values.size if kind == "Internal" else values.any()):
                raise InputError(
                    f"{named} {values.ravel().tolist()}, which no state-space model in continuous "
                    f"time can hold. In MATLAB, save pade({self.path}, n) or c2d({self.path}, Ts)."
                )
            if not (np.isfinite(values) & (values == np.abs(np.round(values)))).all():
                raise InputError(
                    f"{named} {values.ravel().tolist()}. In discrete time, give whole numbers of "
                    "samples, or approximate them with thiran in MATLAB."
                )
        internal = stored.pop("Internal", np.zeros(0)).ravel()
        outputs, inputs = (size - len(internal) for size in shape)
        delays = {"Input": np.zeros(inputs), "Output": np.zeros(outputs)}
        delays["IO"] = np.zeros((outputs, inputs))
        for kind, values in stored.items():
            if values.any():
                if kind not in delays or values.size not in (1, delays[kind].size):
                    raise UnknownLayoutError
                delays[kind] += (
                    values.reshape(delays[kind].shape) if values.size > 1 else values.item()
                )
        return delays | {"Internal": internal}

    def with_delays(self, system: System) -> System:
        delays = self.delays(system.D.shape)
        if delays["IO"].any():
            if delays["IO"].size > 1:
                raise UnknownLayoutError
            delays["Input"] += delays["IO"].item()
        return delayed(system, delays["Input"], delays["Output"], delays["Internal"])


def _ss(saved: Saved) -> System:
    A, B, C, D, E = (saved[name] for name in "abcde")
    if 0 in A.shape:
        B, C = np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0))
    D, E = (None if 0 in matrix.shape else matrix for matrix in (D, E))
    return saved.with_delays(System(A, B, C, D, E, saved.dt))


def _idss(saved: Saved) -> System:
    A, B, C, D, K = (_property(saved["structure"], name) for name in "abcdk")
    if np.any(K):
        saved.notes.append(
            f"The noise model of {saved.path}, its gain K, is left out. To keep it as further "
            f"inputs, save ss({saved.path}, 'augmented') in MATLAB."
        )
    return saved.with_delays(System(A, B, C, D if D.size else None, dt=saved.dt))


def _tf(saved: Saved) -> System:
    return _from_polynomials(saved, saved["num"], saved["den"], saved.variable.endswith("^-1"))


def _idtf(saved: Saved) -> System:
    entries = np.atleast_2d(saved["structure"])
    top, bottom = (
        _each(lambda entry, names=names: _property(entry, *names), entries)
        for names in (("numerator", "num"), ("denominator", "den"))
    )

    def lag(entry: Any) -> float:
        names = [name for name in properties(entry) if "delay" in name]
        if set(names) - {"iodelay"}:
            raise UnknownLayoutError
        return float(np.sum(_property(entry, *names))) if names else 0.0

    return _from_polynomials(saved, top, bottom, True, _each(lag, entries).astype(float))


def _from_polynomials(
    saved: Saved, top: Array, bottom: Array, rising: bool, lags: Any = 0
) -> System:
    """`rising` says that in discrete time the coefficients are those of 1, 1/z and so on."""
    top, bottom = _each(np.ravel, top), _each(np.ravel, bottom)
    if rising and saved.dt:
        top, bottom = (
            _each(lambda own, other: np.pad(own, (0, max(len(other) - len(own), 0))), *pair)
            for pair in ((top, bottom), (bottom, top))
        )
    excess = _each(
        lambda b, a: len(np.trim_zeros(b, "f")) - len(np.trim_zeros(a, "f")), top, bottom
    )
    return _rational(
        saved, lambda longer: realize(top.tolist(), longer, saved.dt), bottom, excess, lags
    )


def _zpk(saved: Saved) -> System:
    zeros, poles, gains = _each(np.ravel, saved["z"]), _each(np.ravel, saved["p"]), saved["k"]
    excess = _each(lambda z, p: len(z) - len(p), zeros, poles)
    return _rational(
        saved, lambda more: realize_zpk(zeros.tolist(), more, gains, saved.dt), poles, excess
    )


def _rational(
    saved: Saved, build: Callable[[Any], System], bottom: Array, excess: Array, lags: Any = 0
) -> System:
    """A transfer matrix with its delays. `excess` counts each entry's zeros less its poles.

    A sample of delay appends a zero to `bottom`, be it a denominator or a list of poles. What a
    whole row or column shares goes to a shift register instead, unless properness needs it.
    """
    delays = saved.delays(bottom.shape, lags)
    total = delays["IO"] + delays["Input"] + delays["Output"][:, None]
    spare = np.maximum(total - np.maximum(excess.astype(float), 0), 0)
    inputs = np.minimum(delays["Input"], spare.min(axis=0))
    outputs = (spare - inputs).min(axis=1)
    inputs = (spare - outputs[:, None]).min(axis=0)
    own = total - inputs - outputs[:, None]
    require_room_for(own.sum() + _each(len, bottom).sum())
    longer = _each(lambda values, samples: np.pad(values, (0, int(samples))), bottom, own)
    return delayed(build(longer.tolist()), inputs, outputs, delays["Internal"])


def _pid(saved: Saved) -> System:
    """Kp + Ki I + Kd / (Tf + I), where I is 1/s or a discrete integrator.

    With two degrees of freedom the inputs are r and y, and the terms act on b r - y, r - y and
    c r - y.
    """
    stored, dt = properties(saved.data), saved.dt

    def number(name: str) -> float:
        return float(saved[name].item())

    def integrator(formula: str) -> tuple[Array, Array]:
        if not dt:
            return np.array([0.0, 1]), np.array([1.0, 0])
        new = _FORMULAS[saved[formula].item()[0]]
        return dt * np.array([new, 1 - new]), np.array([1.0, -1])

    Kp = number("kp")
    if "ti" in stored:
        Ki, Kd, Tf = Kp / number("ti"), Kp * number("td"), number("td") / number("n")
    else:
        Ki, Kd, Tf = number("ki"), number("kd"), number("tf")
    terms: list[tuple[float, Any, Any, str]] = [(Kp, np.ones(1), np.ones(1), "b")]
    if Ki:
        terms.append((Ki, *integrator("iformula"), ""))
    if Kd:
        top, bottom = integrator("dformula")
        if not Tf and not top[0]:
            raise InputError(
                "Its derivative has no filter, and so no state-space form. In MATLAB, set "
                f"{saved.path}.{'N to about 10' if 'ti' in stored else 'Tf above zero'}."
            )
        terms.append((Kd, bottom, Tf * bottom + top, "c"))
    parts = []
    for gain, top, bottom, weight in terms:
        part = realize([[gain * top]], [[bottom]], dt)
        mix = [[number(weight) if weight else 1.0, -1.0]] if "b" in stored else [[1.0]]
        parts.append(part.replace(B=part.B @ mix, D=part.D @ mix))
    return saved.with_delays(sum(parts[1:], parts[0]))


def _each(function: Callable[..., Any], *tables: Any) -> Array:
    return np.asarray(np.frompyfunc(function, len(tables), 1)(*tables))


READERS: dict[str, Callable[[Saved], System]] = {
    "ss": _ss,
    "tf": _tf,
    "zpk": _zpk,
    "idss": _idss,
    "idtf": _idtf,
    **dict.fromkeys(("pid", "pidstd", "pid2", "pidstd2"), _pid),
}

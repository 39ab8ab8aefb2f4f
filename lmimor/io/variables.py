"""Finding a model among the named variables of a file that somebody else wrote."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import Matrix, largest_entry
from lmimor.errors import InputError, LmimorError
from lmimor.io import forms
from lmimor.io.discretized import discretized_copy
from lmimor.io.selection import (
    FIRST_ORDER,
    NOTES,
    SECOND_ORDER,
    Selection,
    checked_names,
    leads,
    missing,
    select,
    several,
)
from lmimor.models.family import Family
from lmimor.models.interconnection import Model
from lmimor.systems.system import System
from lmimor.validation import sample_time

SAMPLE_TIME_NAMES = ("dt", "Ts")
IF_CONTINUOUS = "If the model is continuous, give dt=0."


@dataclass(frozen=True)
class Reading:
    """A model from a file, and what was decided on the way.

    `timed` is false if the file does not say whether the model is continuous or discrete. If it
    holds a `family`, `model` is the first member.
    """

    model: Model
    notes: tuple[str, ...] = ()
    timed: bool = True
    family: Family | None = None

    @classmethod
    def joined(cls, members: Sequence["Reading"]) -> "Reading":
        family = Family(each.model for each in members)
        notes = dict.fromkeys(note for each in members for note in each.notes)
        return cls(family[0], tuple(notes), all(each.timed for each in members), family)

    @property
    def members(self) -> list["Reading"]:
        return [Reading(model, self.notes, self.timed) for model in self.family or [self.model]]


def model_from_variables(
    variables: Mapping[str, Any], names: Mapping[str, str] | None = None
) -> Reading:
    """The model in A, B, C, D, E, in M, D, K, B, C or in Dymola's ABCD, with dt or Ts.

    Only the variables of a model are asked for, so the mapping may load them on demand.

    Args:
        variables: Arrays by name. A field of a struct has a dotted path, such as plant.A.
        names: The variable for each matrix that has another name, such as {"A": "Af"}. The
            others are looked for in the struct that holds A or M. None leaves a matrix out.
    """
    names = checked_names(names)
    models = leads(variables, names)
    readings = (_read(variables, names, *model) for model in models.items())
    if len(models) == 1:
        return next(readings)
    # A workspace often has the matrices and also an ss object made of them.
    with suppress(LmimorError):
        best = next(readings)
        for other in readings:
            if not _same(best, other):
                break
            best = other if other.timed else best
        else:
            return best
    raise several(models)


def _same(one: Reading, other: Reading) -> bool:
    if one.timed and other.timed and one.model.dt != other.model.dt:
        return False
    pairs = ((getattr(one.model, name), getattr(other.model, name)) for name in FIRST_ORDER)
    return all(
        X is Y if X is None or Y is None else X.shape == Y.shape and not largest_entry(X - Y)
        for X, Y in pairs
    )


def _read(variables: Mapping[str, Any], names: Mapping[str, str], first: str, lead: str) -> Reading:
    notes: list[str] = []
    selection = select(variables, names, first, lead, notes)
    if "ABCD" in selection.found:
        return _dymola(variables, selection, names, notes)
    if "A" not in names and _only_second_order_fits(variables, selection):
        notes = [f"The variable {first} is ignored, as B fits M and K and not it."]
        selection = select(variables, names, f"{selection.scope}M", "M", notes)
    if "M" in selection.found:
        matrices = _matrices(variables, selection, SECOND_ORDER, names, notes)
        system = forms.second_order(matrices, names, notes)
    else:
        matrices = _matrices(variables, selection, FIRST_ORDER, names, notes)
        if "B" not in matrices:
            raise missing(variables, "B")
        _drop_misfits(variables, selection, matrices, names, notes)
        system = forms.first_order(matrices, notes)
        if not {"E", "M"} & set(names):
            _note_unused_mass(variables, selection, system, notes)
    dt, source = _stored_sample_time(variables, selection, names, notes)
    if selection.scope + NOTES in variables:
        notes += stored_texts(variables[selection.scope + NOTES])
    elif dt and source not in selection.found.values():
        taken = f"The model is taken as discrete, with the sample time in {source}"
        if "M" in selection.found:
            notes.append(
                f"{taken}, though M and K mostly describe continuous time. {IF_CONTINUOUS}"
            )
        elif copy := discretized_copy(variables, first, system, dt):
            notes.append(f"{taken}, which may belong to {copy} instead. {IF_CONTINUOUS}")
    labels = {}
    for name in ("input_names", "output_names", "name"):
        if (path := selection.scope + name) in variables:
            try:
                labels[name] = stored_texts(variables[path])
            except LmimorError:
                notes.append(f"The variable {path} cannot be read as plain text and is ignored.")
    return Reading(_completed(system, dt or 0, labels, notes), tuple(notes), timed=dt is not None)


def _matrices(
    variables: Mapping[str, Any],
    selection: Selection,
    form: tuple[str, ...],
    chosen: Mapping[str, str],
    notes: list[str],
) -> dict[str, Matrix]:
    matrices: dict[str, Matrix] = {}
    for name in filter(selection.found.__contains__, form):
        path = selection.found[name]
        value = variables[path]
        shape = np.shape(value)
        if name in ("D", "E", "Cp", "Cv") and 0 in shape:
            # MATLAB writes [] for a matrix that has its default value.
            continue
        if name == "E" and (shape or (1, 1)) != (matrices[form[0]].shape or (1, 1)):
            mismatch = f"The variable {path} has shape {shape} and {form[0]} has "
            role = "mass" if form == FIRST_ORDER else "damping"
            mismatch += f"{matrices[form[0]].shape}, so it is not a {role} matrix"
            if name in chosen:
                raise InputError(f"{mismatch}. Map E to another variable.")
            notes.append(f"{mismatch} and is ignored.")
        else:
            matrices[name] = forms.stored_matrix(name if path == name else path, value)
    return matrices


def _second_order_shape(variables: Mapping[str, Any], selection: Selection) -> Any:
    """The shape of the M and K that stand beside a first-order model, or None."""
    paths = [selection.scope + name for name in "MK"]
    if "A" in selection.found and all(
        p in variables and p not in selection.found.values() for p in paths
    ):
        with suppress(LmimorError):
            M, K = (np.shape(variables[path]) or (1, 1) for path in paths)
            return M if M == K == (M[0], M[0]) else None
    return None


def _only_second_order_fits(variables: Mapping[str, Any], selection: Selection) -> bool:
    shape = _second_order_shape(variables, selection)
    if not shape or selection.found.get("B", "").endswith("b") or "B" not in selection.found:
        return False
    A, B = (np.shape(variables[selection.found[name]]) or (1, 1) for name in "AB")
    rows = {B[0], B[-1]} if B[0] == 1 else {B[0]}
    return shape[0] in rows and not (A[0] in rows and A[0] == A[-1])


def _drop_misfits(
    variables: Mapping[str, Any],
    selection: Selection,
    matrices: dict[str, Matrix],
    chosen: Mapping[str, str],
    notes: list[str],
) -> None:
    """Leave out a C or D that is the damping of M and K, or a guess that has the wrong shape."""
    damping, states = _second_order_shape(variables, selection), (matrices["A"].shape or (1,))[0]

    def signals(name: str) -> float:
        return float(np.prod(matrices[name if name in matrices else "B"].shape)) / states

    for name in "CD":
        if name not in matrices or name in chosen or not states:
            continue
        path, shape = selection.found[name], matrices[name].shape or (1, 1)
        if name == "C":
            fits = shape[-1] == states
        else:
            sizes = (signals("C"), signals("B"))
            fits = shape == sizes or (min(sizes) == 1 and shape == (max(sizes),))
        is_zero = name == "D" and shape == (1, 1) and not largest_entry(matrices[name])
        if is_zero or (shape != damping and (fits or name not in selection.doubtful)):
            continue
        if not fits:
            del matrices[name]
            why = "is the damping beside M and K" if shape == damping else "does not fit A and B"
            notes.append(f"The variable {path} of shape {shape} {why}, and is ignored.")
        elif name == "D" and damping[0] < states and largest_entry(matrices[name]):
            notes.append(
                f"The variable {path} is taken as the feedthrough. If it is the damping beside M "
                "and K, leave it out with names={'D': None}."
            )


def _note_unused_mass(
    variables: Mapping[str, Any], selection: Selection, system: System, notes: list[str]
) -> None:
    """Some collections call the mass matrix M, and without it the model is another one."""
    path = f"{selection.scope}M"
    if system.E is None and path in variables and path not in selection.found.values():
        with suppress(LmimorError):
            if np.shape(variables[path]) == system.A.shape:
                notes.append(
                    f"The variable {path} is ignored. If it is the mass matrix, give "
                    f"names={{'E': {path!r}}}."
                )


def _dymola(
    variables: Mapping[str, Any], selection: Selection, names: Mapping[str, str], notes: list[str]
) -> Reading:
    """A linearization, which is continuous. Its names list states, inputs and outputs in turn."""
    found = selection.found
    system = forms.packed(
        *(forms.stored_matrix(key, variables[found[key]]) for key in ("ABCD", "nx"))
    )
    texts = stored_texts(variables[found["xuyName"]])[system.order :] if "xuyName" in found else []
    labels = {"input_names": texts[: system.n_inputs], "output_names": texts[system.n_inputs :]}
    dt, _ = _stored_sample_time(variables, selection, names, notes)
    system = _completed(system, dt or 0, labels, notes)
    return Reading(system, tuple(notes), timed=dt is not None or "Aclass" in found)


def _completed(system: System, dt: float, labels: dict[str, list[str]], notes: list[str]) -> System:
    changes: dict[str, Any] = {"dt": dt} if dt else {}
    if len(labels.get("name", ())) == 1:
        changes["name"] = labels["name"][0]
    for name, letter, count in (
        ("input_names", "u", system.n_inputs),
        ("output_names", "y", system.n_outputs),
    ):
        if any(labels.get(name, ())):
            # MATLAB lets some signals go unnamed, and shows them as u1, u2 and so on.
            texts = [text or f"{letter}{index}" for index, text in enumerate(labels[name], 1)]
            if len(texts) == len(set(texts)) == count:
                changes[name] = texts
            else:
                notes.append(f"The variable {name} does not name each signal once and is ignored.")
    return system.replace(**changes) if changes else system


def _stored_sample_time(
    variables: Mapping[str, Any], selection: Selection, names: Mapping[str, str], notes: list[str]
) -> tuple[float | None, str]:
    """The sample time that the user named, or else the nearest one around the model, and where."""
    paths = [selection.found[name] for name in SAMPLE_TIME_NAMES if name in selection.found]
    if not paths and set(SAMPLE_TIME_NAMES) & set(names):
        return None, ""
    structs = selection.scope.split(".")[:-1]
    scopes = ["".join(f"{part}." for part in structs[:n]) for n in range(len(structs), -1, -1)]
    for scope in [None] if paths else scopes:
        if scope is not None:
            paths = [scope + name for name in SAMPLE_TIME_NAMES if scope + name in variables]
        values = {path: variables[path] for path in paths}
        times = {
            path: stored_sample_time(path, v) for path, v in values.items() if 0 not in v.shape
        }
        if len(set(times.values())) > 1:
            stored = " but ".join(f"{path} is {time}" for path, time in times.items())
            raise InputError(
                f"{stored}. Store only one, or choose with names={{'dt': {paths[0]!r}}}."
            )
        for path, time in times.items():
            if scope not in (None, selection.scope):
                notes.append(
                    f"The sample time is taken from {path}, outside {selection.scope[:-1]}."
                )
            return time, path
    return None, ""


def stored_sample_time(name: str, value: Any) -> float:
    if sp.issparse(value) or value.size != 1 or value.dtype.kind not in "biuf":
        raise InputError(
            f"{name} has shape {value.shape} and type {value.dtype}. Store the sample time as one "
            "real number."
        )
    # -1 is MATLAB's mark for discrete time of unknown period.
    return True if value.item() == -1 else sample_time(value.item())


def stored_texts(value: Any) -> list[str]:
    """The strings of a text array or a MATLAB cell array; none if it holds anything else."""
    if not isinstance(value, np.ndarray):
        return []
    if value.dtype == object:
        return [text for cell in value.flat for text in stored_texts(cell) or [""]]
    if value.dtype.kind not in "UT":
        return []
    # MATLAB pads the rows of a character matrix with blanks, and Dymola ends each with a zero.
    pad = " " if value.size > 1 else ""
    return [str(text).split("\0")[0].rstrip(pad) for text in value.flat]

"""MATLAB's model objects, decoded by mat-io and offered as if they were structs of A to E."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NoReturn

import numpy as np

from lmimor.errors import InputError
from lmimor.io.matlab.lti import READERS, Saved, UnknownLayoutError, properties
from lmimor.io.matlab.workspace import MatlabVariables, mat_io, require_room
from lmimor.io.selection import FIRST_ORDER, NOTES

_LABELS = {"input_names": "inputname", "output_names": "outputname", "name": "name"}
_FIELDS = (*FIRST_ORDER, "Ts", *_LABELS, NOTES)
OTHER_MODELS = ("frd", "sparss", "mechss", "genss", "uss", "idpoly", "idproc", "idgrey", "idfrd")


class Objects:
    """The objects of one file. Each is decoded when one of its fields is first asked for."""

    def __init__(self, workspace: MatlabVariables, file: str) -> None:
        self._workspace, self._file = workspace, file
        self._variables: dict[str, Any] = {}
        for path, class_name in workspace.objects.items():
            if class_name == "string":
                workspace.loaders[path] = partial(self._stored, path)
            elif class_name == "ss":
                self.offer(path)
            else:
                workspace.loaders[path] = partial(refuse_object, path, class_name)

    def offer(self, path: str, index: str = "") -> None:
        """Give the model `path`, or its member `index`, the fields A to E, Ts and its names."""
        fields = cache(partial(self._fields, path, index))
        self._workspace.loaders.pop(path, None)
        for name in _FIELDS:
            self._workspace.loaders[f"{path}{index}.{name}"] = partial(_field, fields, name)

    def offer_members(self, wanted: Iterable[str]) -> None:
        """Offer the members of model arrays that the user names, as in pitch(25).A."""
        for stored in wanted:
            if match := re.fullmatch(
                r"(.+)(\((?: *: *, *: *,)? *\d+ *(?:, *\d+ *)*\))(\.\w+)?", stored
            ):
                for path, class_name in self._workspace.objects.items():
                    if class_name in READERS and f".{path}".endswith(f".{match[1]}"):
                        self.offer(path, match[2])

    def arrays(self) -> dict[str, int]:
        """The number of models in each object that holds several."""
        sizes = {}
        for path, class_name in self._workspace.objects.items():
            if class_name in READERS:
                with suppress(UnknownLayoutError, KeyError, AttributeError):
                    sizes[path] = np.size(properties(self._stored(path))["data"])
        return {path: size for path, size in sizes.items() if size > 1}

    def _fields(self, path: str, index: str) -> dict[str, Any]:
        class_name, value = self._workspace.objects[path], self._stored(path)
        try:
            stored = properties(value)
            data = _member(np.atleast_2d(stored["data"]), path, index)
            saved = Saved(path + index, data, _text(stored.get("variable")))
            try:
                system = READERS[class_name](saved)
            except InputError as error:
                cause = re.sub("^It ", " ", f"{error}", count=1)
                raise InputError(f"{saved.path}{'' if cause[0] == ' ' else ': '}{cause}") from None
        except (UnknownLayoutError, KeyError, AttributeError):
            refuse_object(path, class_name)
        if (unit := _text(stored.get("timeunit"))) not in ("", "seconds"):
            saved.notes.append(f"The unit of time of {path} is {unit}, and is not converted.")
        fields = {name: getattr(system, name) for name in FIRST_ORDER}
        fields |= {name: stored.get(key) for name, key in _LABELS.items()}
        fields |= {"Ts": np.array(system.dt), NOTES: np.array(saved.notes, str)}
        return {name: np.empty(0) if value is None else value for name, value in fields.items()}

    def _stored(self, path: str) -> Any:
        name, *steps = re.findall(r"^\w+|[.({]\w+", path)
        if self._workspace.object_memory is None:
            # Octave and early releases of MATLAB store objects in layouts of their own.
            refuse_object(path, self._workspace.objects[path])
        if name not in self._variables:
            require_room(self._workspace.object_memory(name), path)
            self._variables |= mat_io().load_from_mat(self._file, variable_names=[name])
        value = self._variables[name]
        for step in steps:
            if step[0] == ".":
                value = value[step[1:]].flat[0]
            else:
                members, number = value.ravel(order="F"), int(step[1:])
                value = members[number - 1] if step[0] == "{" else members[number - 1 : number]
        return value


def refuse_object(path: str, class_name: str) -> NoReturn:
    if class_name not in (*READERS, *OTHER_MODELS):
        raise InputError(
            f"{path} is an object of class {class_name}. Save double({path}) in its place."
        )
    raise InputError(
        f"{path} is an object of class {class_name} whose contents cannot be read. In MATLAB or "
        f"Octave, run [A, B, C, D, E, Ts] = dssdata({path}) and save those variables."
    )


def _member(models: Any, path: str, index: str) -> Any:
    """The model that MATLAB's `index` picks: one number down the columns, or one for each axis."""
    numbers = [int(number) - 1 for number in re.findall(r"\d+", index)]
    if not numbers and models.size == 1:
        return models.flat[0]
    table = models.ravel(order="F") if len(numbers) == 1 else models
    if len(numbers) == table.ndim and all(
        0 <= k < n for k, n in zip(numbers, table.shape, strict=True)
    ):
        return table[tuple(numbers)]
    raise InputError(
        f"{path} is an array of {models.size} models, of size {' by '.join(map(str, models.shape))}"
        f"{f', and has no member {index}' if index else ''}. Choose one, from "
        f"names={{'A': '{path}(1).A'}} to '{path}({models.size}).A'. "
        "To reduce them together, read all with family=True."
    )


def _field(fields: Callable[[], dict[str, Any]], name: str) -> Any:
    return fields()[name]


def _text(value: Any) -> str:
    is_text = isinstance(value, np.ndarray) and value.dtype.kind in "UT" and value.size == 1
    return str(value.item()) if is_text else ""

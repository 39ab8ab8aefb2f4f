"""MATLAB's `ss` objects, decoded by mat-io and offered as if they were structs."""

import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from typing import Any, NoReturn

import numpy as np

from lmimor.errors import InputError
from lmimor.io.matlab.workspace import Workspace, require_room

_DATA = {"A": "a", "B": "b", "C": "c", "D": "d", "E": "e", "Ts": "Ts"}
_LABELS = {"input_names": "InputName_", "output_names": "OutputName_", "name": "Name_"}
OTHER_MODELS = ("tf", "zpk", "pid", "frd", "sparss", "mechss", "idss", "idtf", "genss", "uss")


def add_objects(workspace: Workspace, file: str) -> None:
    """Give each `ss` object the fields A, B, C, D, E, Ts and its names, loaded on first use."""
    for path, class_name in workspace.objects.items():
        if class_name == "ss":
            fields = cache(partial(_fields, workspace, file, path))
            for name in (*_DATA, *_LABELS):
                workspace.loaders[f"{path}.{name}"] = partial(_field, fields, name)
        else:
            workspace.loaders[path] = partial(refuse_object, path, class_name)


def refuse_object(path: str, class_name: str) -> NoReturn:
    if class_name not in ("ss", *OTHER_MODELS):
        raise InputError(
            f"{path} is an object of class {class_name}. Save double({path}) in its place."
        )
    raise InputError(
        f"{path} is an object of class {class_name} whose contents cannot be read. In MATLAB or "
        f"Octave, run [A, B, C, D, E, Ts] = dssdata({path}) and save those variables."
    )


def _field(fields: Callable[[], dict[str, Any]], name: str) -> Any:
    return fields()[name]


def _fields(workspace: Workspace, file: str, path: str) -> dict[str, Any]:
    properties = getattr(_stored(workspace, file, path), "properties", None) or {}
    data = properties.get("Data_")
    if isinstance(data, np.ndarray) and data.size != 1:
        raise InputError(
            f"{path} is an array of {data.size} models. Save one of them, as "
            f"one = {path}(:, :, 1) in MATLAB."
        )
    data = getattr(data, "properties", None) or {}
    if not {*_DATA.values(), "Delay"} <= set(data):
        refuse_object(path, "ss")
    for kind in data["Delay"].dtype.names:
        delays = data["Delay"][kind].item()
        # An internal delay has channels of its own in b, c and d, even if its length is zero.
        if delays.size if kind == "Internal" else delays.any():
            raise InputError(
                f"{path} has {kind.lower()} delays {delays.ravel().tolist()}, which state-space "
                f"matrices cannot hold. In MATLAB, save pade({path}, n) of a continuous model or "
                f"absorbDelay({path}) of a discrete one."
            )
    labels = {name: properties.get(stored, np.empty(0)) for name, stored in _LABELS.items()}
    return {name: data[stored] for name, stored in _DATA.items()} | labels


def _stored(workspace: Workspace, file: str, path: str) -> Any:
    name, *steps = re.findall(r"^\w+|[.({]\w+", path)
    if workspace.object_memory is None:
        # Octave and early releases of MATLAB store objects in layouts of their own.
        refuse_object(path, "ss")
    require_room(workspace.object_memory(name), path)
    value = _mat_io().load_from_mat(file, variable_names=[name], raw_data=True)[name]
    for step in steps:
        if step[0] == ".":
            value = value[step[1:]].flat[0]
        else:
            members, number = value.ravel(order="F"), int(step[1:])
            value = members[number - 1] if step[0] == "{" else members[number - 1 : number]
    return value


def _mat_io() -> Any:
    """mat-io, whose import would otherwise change an option of pandas for the whole program."""
    import pandas

    with ExitStack() as restored:
        with suppress(KeyError):
            option = "future.infer_string"
            restored.enter_context(pandas.option_context(option, pandas.get_option(option)))
        import matio
    return matio

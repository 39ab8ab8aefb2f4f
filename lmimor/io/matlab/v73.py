"""The index of a MATLAB 7.3 file, which is HDF5. mat-io decodes one array at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from lmimor.arrays import is_sparse
from lmimor.io.encoding import checked_sparse
from lmimor.io.matlab.workspace import (
    DEEPEST,
    MatlabVariables,
    mat_io,
    member_path,
    require_room,
    undamaged,
)

_OBJECT_STORE = "#subsystem#"


@contextmanager
def indexed(stream: BinaryIO) -> Iterator[MatlabVariables]:
    import h5py

    with undamaged():
        file = h5py.File(stream, "r")
    with file:
        workspace = MatlabVariables()
        with undamaged():
            if _OBJECT_STORE in file:
                store = file[_OBJECT_STORE]
                workspace.object_memory = lambda name: _memory([file[name], store], name)
            for name, node in _members(file).items():
                if not name.startswith("#"):
                    _enter(workspace, node, name, ())
        yield workspace


def _enter(workspace: MatlabVariables, node: Any, path: str, parents: tuple[Any, ...]) -> None:
    kind = _class(node)
    if node.attrs.get("MATLAB_object_decode"):
        workspace.objects[path] = kind
        return
    if kind != "struct":
        workspace.loaders[path] = partial(_load, node, path)
    if node in parents:
        raise ValueError(f"{path} contains itself")
    if len(parents) >= DEEPEST or node.attrs.get("MATLAB_empty"):
        return
    holders = _members(node) if kind == "struct" else {None: node} if kind == "cell" else {}
    for field, holder in holders.items():
        # The field of an array of structs has no class, and refers to its values as a cell does.
        if field is not None and _class(holder):
            members = [holder]
        else:
            members = _referred(holder, path) if workspace.is_searched(path, holder.size) else []
        for number, member in enumerate(members):
            if field is not None or _class(member) != "char":
                inner = member_path(path, number, len(members), field)
                _enter(workspace, member, inner, (*parents, node))


def _load(node: Any, path: str) -> Any:
    require_room(_memory([node], path), path)
    if not _class(node):
        return node[()].T
    if node.attrs.get("MATLAB_empty") and node[()].all():
        # mat-io would return uninitialized memory.
        raise ValueError(f"{path} is marked as empty but is not")
    value = mat_io().v7.matreader7.MatRead7(node.file).read_h5_data(node)
    return checked_sparse(value) if is_sparse(value) else value


def _size(dataset: Any) -> float:
    if dataset.external or dataset.is_virtual:
        raise ValueError("an array keeps its data in another file")
    # A compressed chunk is unpacked whole, and may be larger than its array.
    count = np.prod(dataset.shape, dtype=float) + np.prod(dataset.chunks or 0, dtype=float)
    return 2 * max(int(dataset.dtype.itemsize), 8) * float(count)


def _memory(nodes: list[Any], path: str) -> float:
    """The bytes of everything that can be reached from `nodes`."""
    need, seen = 0.0, set()
    while nodes:
        node = nodes.pop()
        if node in seen:
            continue
        seen.add(node)
        if not hasattr(node, "dtype"):
            nodes += _members(node).values()
            continue
        need += _size(node)
        if node.dtype == object:
            nodes += _referred(node, path)
    return need


def _members(group: Any) -> dict[Any, Any]:
    import h5py

    if not all(isinstance(group.get(name, getlink=True), h5py.HardLink) for name in group):
        raise ValueError("it has a link to other data, which MATLAB never writes")
    return {name: group[name] for name in group}


def _referred(dataset: Any, path: str) -> list[Any]:
    require_room(_size(dataset), path)
    return [dataset.file[reference] for reference in dataset[()].flat]


def _class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)

"""The subsystems of a loop, by name or position."""

from typing import Any

from lmimor.errors import InputError
from lmimor.hints import nearest
from lmimor.models.interconnection import Interconnection
from lmimor.validation import is_count

_LISTED_NAMES = 12


def subsystem_index(loop: Interconnection, key: Any) -> int:
    """The position of the one subsystem that a name or a position stands for."""
    names = [part.name for part in loop.subsystems]
    if is_count(key) and key < len(names):
        return int(key)
    found = [index for index, name in enumerate(names) if isinstance(key, str) and name == key]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{len(found)} subsystems are named {key!r}. Give a position, such as {found[0]}."
        )
    known = [name for name in names if name]
    named = f", or a name: {', '.join(known[:_LISTED_NAMES])}" if known else "; none has a name"
    raise InputError(
        f"The loop has no subsystem {key!r}.{nearest(key, known)} Give a position from 0 to "
        f"{len(names) - 1}{named}."
    )


def subsystem_name(loop: Interconnection, index: int) -> str:
    """Its name, with its position if that is needed to tell it from the others."""
    name = loop.subsystems[index].name
    if not name:
        return f"subsystem {index}"
    return name if sum(part.name == name for part in loop.subsystems) == 1 else f"{name} ({index})"

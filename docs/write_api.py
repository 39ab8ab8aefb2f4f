"""Write docs/api.md from the docstrings of the public names."""

import dataclasses
import inspect
from collections import ChainMap
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import lmimor

PAGE = Path(__file__).with_name("api.md")
HEADER = """# API reference

Written from the docstrings by `python docs/write_api.py`. Only these names are public.
"""


def signature(function: Callable[..., Any]) -> str:
    """Names and defaults only: annotations would bury them, and print differently by version."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))


def docstring(value: Any) -> str:
    summary, _, rest = (inspect.getdoc(value) or "").partition("\n\n")
    return f"{summary}\n" + (f"\n```text\n{rest}\n```\n" if rest else "")


def is_built_by_users(kind: type) -> bool:
    generated = dataclasses.is_dataclass(kind) and kind.__dataclass_params__.init
    return not (generated or issubclass(kind, Exception) or inspect.isabstract(kind))


def members(kind: type) -> Iterator[str]:
    inherited = [base for base in kind.__mro__[1:] if base.__name__ == "Behaviour"]
    for name, member in ChainMap(*map(vars, [kind, *inherited])).items():
        if not name.startswith("_") and (
            inspect.isfunction(member) or isinstance(member, property)
        ):
            call = "" if isinstance(member, property) else signature(member)
            summary = " ".join((inspect.getdoc(member) or "").partition("\n\n")[0].split())
            yield f"- `.{name}{call}`" + (f": {summary}" if summary else "")


def sections(module: ModuleType) -> Iterator[str]:
    public = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    yield f"## `{module.__name__}`\n"
    for name, value in public.items():
        if inspect.isclass(value):
            yield f"### `{name}{signature(value) if is_built_by_users(value) else ''}`\n"
            yield docstring(value)
            if listed := "\n".join(members(value)):
                yield listed + "\n"
        elif callable(value):
            yield f"### `{name}{signature(value)}`\n"
            yield docstring(value)
    for value in public.values():
        if inspect.ismodule(value):
            yield from sections(value)


def reference() -> str:
    return "\n".join([HEADER, *sections(lmimor)])


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")

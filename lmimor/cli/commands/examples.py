"""`lmimor examples`."""

import inspect
from typing import Any

import lmimor
from lmimor.cli import arguments
from lmimor.cli.terminal import print_json, print_table
from lmimor.errors import InputError


def examples_command(as_json: arguments.JsonOption = False) -> None:
    """List the built-in models, which every command takes in place of a file."""
    entries = [_entry(name) for name in lmimor.examples.names()]
    if as_json:
        print_json({"examples": entries})
        return
    table = [["MODEL", "states", "SIZE (default)", "description"]]
    for entry in entries:
        size = f"{entry['size_name']} ({entry['size']})" if entry["size_name"] else "fixed"
        table.append([entry["name"], str(entry["order"]), size, entry["description"]])
    print_table(table)
    print("\nAppend :SIZE for another size, as in `lmimor info example:heat-2d:100`.", flush=True)


def _entry(name: str) -> dict[str, Any]:
    build = getattr(lmimor.examples, name.replace("-", "_"))
    first = next(iter(inspect.signature(build).parameters.values()))
    try:
        model, sized = lmimor.examples.by_name(f"{name}:{first.default}"), True
    except InputError:
        model, sized = build(), False
    return {
        "name": f"example:{name}",
        "order": model.order,
        "size_name": first.name if sized else None,
        "size": first.default if sized else None,
        "description": (inspect.getdoc(build) or "").partition("\n")[0],
    }

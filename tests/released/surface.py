"""The public surface of the installed lmimor as plain data, to compare with a release's."""

import dataclasses
import inspect
import io
import json
import tempfile
from contextlib import chdir, redirect_stdout
from importlib import import_module

import typer

import lmimor
from lmimor.cli.app import app, run

MODULES = ["lmimor", "lmimor.equations", "lmimor.examples", "lmimor.methods", "lmimor.plotting"]
DOCUMENTED_PATHS = [
    "lmimor.equations.riccati.solve_riccati",
    "lmimor.equations.riccati.newton_riccati",
    "lmimor.equations.operands.Operand",
    "lmimor.progress.on_progress",
    "lmimor.methods.method.Method",
    "lmimor.methods.truncation.TruncationAnalysis",
    "lmimor.systems.balancing.Balancing",
]
COMMANDS = [
    "info example:feedback-loop",
    "reduce example:feedback-loop --order 4,2 --certificate proof.npz",
    "verify proof.npz",
    "compare example:feedback-loop --order 4,2 --methods subsystem",
    "reduce example:sandberg-system --order 2 --method balanced --output reduced.npz",
    "certify example:sandberg-system reduced.npz",
]


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [
            each.name,
            each.kind.name,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for each in inspect.signature(function).parameters.values()
    ]


def public_names():
    paths = [f"{module}.{name}" for module in MODULES for name in import_module(module).__all__]
    for path in paths + DOCUMENTED_PATHS:
        module, _, name = path.rpartition(".")
        yield path, getattr(import_module(module), name)


def signatures():
    found = {}
    for path, value in public_names():
        if inspect.isfunction(value):
            found[path] = parameters(value)
        elif inspect.isclass(value) and not issubclass(value, Exception):
            for name, member in inspect.getmembers(value, inspect.isfunction):
                # Users get results and certificates from lmimor, and never construct them.
                built = name == "__init__" and value not in (lmimor.Reduction, lmimor.Certificate)
                if built or name[0] != "_":
                    found[f"{path}.{name}"] = parameters(member)
    return found


def attributes(value):
    names = dir(value)
    if dataclasses.is_dataclass(value):
        names += [field.name for field in dataclasses.fields(value)]
    return sorted({name for name in names if name[0] != "_"})


def field_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for entry in value for path in field_paths(entry, prefix)}
    if not isinstance(value, dict):
        return set()
    nested = (field_paths(entry, f"{prefix}{name}.") for name, entry in value.items())
    return {prefix + name for name in value}.union(*nested)


def json_fields():
    found = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for line in COMMANDS:
            with redirect_stdout(io.StringIO()) as printed:
                run([*line.split(), "--json"])
            found[line] = sorted(field_paths(json.loads(printed.getvalue())))
    return found


def name_lists():
    """Lists to which a release may only add."""
    lists = {"names": [path for path, _ in public_names()], "examples": lmimor.examples.names()}
    for path, value in public_names():
        if inspect.isclass(value) and value is not lmimor.Certificate:
            lists[f"attributes of {path}"] = attributes(value)
            lists[f"bases of {path}"] = [base.__name__ for base in value.__mro__]
    certificate = lmimor.reduce(lmimor.examples.sandberg_system(4), 2).certificate
    lists["attributes of a certificate"] = attributes(certificate)
    methods = import_module("lmimor.methods.dispatch").METHODS  # the path that every release has
    lists |= {f"options of {name}": method.options for name, method in methods.items()}
    for name, command in typer.main.get_command(app).commands.items():
        lists[f"flags of {name}"] = [flag for each in command.params for flag in each.opts]
    lists |= {f"JSON of {line}": paths for line, paths in json_fields().items()}
    return {title: list(names) for title, names in lists.items()}

"""The package's layers, and the libraries that it may not depend on."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import lmimor

PACKAGE = Path(__file__).parents[1] / "lmimor"
LAYERS = [
    ["cli"],
    ["studies"],
    ["api"],
    ["engines"],
    ["methods"],
    ["shortcut"],
    ["pipeline"],
    ["refinement"],
    ["plotting"],
    ["io"],
    ["proving"],
    ["preprocessing"],
    ["reduction"],
    ["certificates"],
    ["measures"],
    ["examples"],
    ["models"],
    ["systems"],
    ["lmi"],
    ["equations"],
    ["options"],
    ["guard"],
    ["errors", "arrays", "resources", "progress", "validation", "formatting", "spelling", "hints"],
    ["legacy", "limits", "deadline"],
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path.parent != PACKAGE or path.stem[0] != "_"
}


def imported(path):
    """The modules that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (member if member in MODULES else node.module for member in members)


def depth(module):
    if module == "lmimor.legacy.results":  # only unpickling imports it
        return -1
    return DEPTH[module.split(".")[1]]


@pytest.mark.parametrize("module", MODULES)
def test_imports_point_down_and_never_to_slycot(module):
    own, names = depth(module), list(imported(MODULES[module]))
    assert [name for name in names if name in MODULES and depth(name) < own] == []
    assert [name for name in names if name.startswith("slycot")] == []


def test_no_files_import_each_other_in_a_circle():
    graph = {module: set(imported(path)) & set(MODULES) for module, path in MODULES.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as circle:
        pytest.fail(" <- ".join(circle.args[1]))


@pytest.mark.parametrize("package", [lmimor, lmimor.methods], ids=lambda each: each.__name__)
def test_no_module_hides_a_function(package):
    functions = [name for name in package.__all__ if callable(getattr(package, name))]
    assert [name for name in functions if f"{package.__name__}.{name}" in MODULES] == []

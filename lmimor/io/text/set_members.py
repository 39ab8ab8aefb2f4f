"""Which files of a folder make up a model that has one matrix to a file."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from lmimor.errors import InputError
from lmimor.io.selection import FIRST_ORDER, SECOND_ORDER, checked_names, siblings
from lmimor.io.variables import SAMPLE_TIME_NAMES

_MATRICES = {*FIRST_ORDER, *SECOND_ORDER}
_ENDING = re.compile(r"(\.(mtx|mm|csv|tsv|txt|dat|asc|npy))?(\.gz)?$", re.IGNORECASE)
_JOINTS = "._- "
_LISTED_FILES = 12
ARRAY_ENDING = ".npy"
_ABAQUS_EXPORT = re.compile(r"(.*_)(STIF|MASS|DMPV|DMPS)\d+\.mtx(\.gz)?", re.IGNORECASE)
_ABAQUS_MATRICES = {"STIF": "K", "MASS": "M", "DMPV": "D"}


@dataclass(frozen=True)
class Member:
    """A file whose name is prefix + variable + ending, as in plant_A.mtx."""

    path: Path
    prefix: str
    variable: str
    ending: str

    @property
    def stem(self) -> str:
        return self.prefix.rstrip(_JOINTS)

    @property
    def pattern(self) -> tuple[str, str]:
        return self.prefix, self.ending


def split_ending(name: str) -> tuple[str, str]:
    """A file's name without its ending, and that ending, such as .mtx.gz, in small letters."""
    base = _ENDING.sub("", name, count=1)
    return base, name[len(base) :].lower()


def variable_names(names: Mapping[str, str] | None) -> dict[str, str]:
    """The user's names, in which stiffness.csv stands for the variable stiffness."""
    return {key: split_ending(name)[0] or name for key, name in checked_names(names).items()}


def members_of(folder: Path, stem: str) -> list[Member]:
    """All files that could be read as part of the set with this stem."""
    return [member for member in _members(folder, {}) if member.stem == stem.rstrip(_JOINTS)]


def find_set(path: Path, names: Mapping[str, str]) -> list[Member]:
    """The set that `path` names as its folder, one of its files, or their common stem."""
    folder = path if path.is_dir() else path.parent
    members = _members(folder, names)
    sets = _sets(members, names)
    if path.is_file():
        sets = [found for found in sets if any(member.path.samefile(path) for member in found)]
    elif not path.is_dir():
        sets = _with_stem(sets, path.name)
    if not sets:
        raise _nothing_found(path, folder)
    # A stray DATA.csv or README.txt has the name of a member, but is no model.
    complete = [found for found in sets if _anchors(found, names) and len(found) > 1]
    # Arrays beside text files are taken for copies of them.
    complete = [f for f in complete if _anchors(f, names)[0].ending != ARRAY_ENDING] or complete
    if len(complete) > 1:
        choices = _listing(_anchors(found, names)[0].path for found in complete)
        raise InputError(f"It fits {len(complete)} models: {choices}. Give one of these files.")
    if not complete and path.is_dir():
        complete = [found for found in sets if len(found) > 1 or not found[0].stem]
        if not complete:
            raise _nothing_found(path, folder)
    return _without_spares((complete or sets)[0], names)


def overlooked(members: list[Member]) -> list[Path]:
    """Files that look like a further part of the set but are not read, such as E.xlsx."""
    first = members[0]
    held = {member.variable for member in members}
    timing = () if held & set(SAMPLE_TIME_NAMES) else SAMPLE_TIME_NAMES
    wanted = {first.prefix + name for name in (*"CDE", *timing) if name not in held} | set(timing)
    files = _files(first.path.parent)
    read = {member.path for member in members}
    if any(_ABAQUS_EXPORT.fullmatch(file.name) for file in read):
        wanted |= {f.stem for f in files if "_DMP" in f.name and f not in read}
    return [file for file in files if file.stem in wanted and file.suffix not in (".py", ".m")]


def _files(folder: Path) -> list[Path]:
    # Hidden files include the ._A.mtx that macOS leaves on other file systems. A broken link
    # stays in, so that its matrix is missed aloud.
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$")))
    return sorted(entry for entry in entries if entry.is_file() or not entry.exists())


def _members(folder: Path, names: Mapping[str, str]) -> list[Member]:
    alike = [path for name in FIRST_ORDER if name not in names for path in siblings(names, name)]
    variables = sorted(
        {*filter(None, names.values()), *alike, *_MATRICES, *SAMPLE_TIME_NAMES},
        key=lambda name: (-len(name), name not in names.values()),
    )
    files = _files(folder)
    members = [member for file in files if (member := _member(file, variables))]
    if all(_ABAQUS_EXPORT.fullmatch(anchor.path.name) for anchor in _anchors(members, names)):
        return _with_abaqus_exports(files, members, names)
    return members


def _with_abaqus_exports(
    files: list[Path], members: list[Member], names: Mapping[str, str]
) -> list[Member]:
    """Job_STIF1.mtx and its like go with Job_B.csv, or else with B.csv."""
    found = {member.path: member for member in members}
    prefixes = {m.prefix for m in members if not _ABAQUS_EXPORT.fullmatch(m.path.name)}
    for file in files:
        if parts := _ABAQUS_EXPORT.fullmatch(file.name):
            prefix = parts[1] if parts[1] in prefixes else ""
            variable = _ABAQUS_MATRICES.get(parts[2].upper())
            if file in found:
                found[file] = replace(found[file], prefix=prefix)
            elif variable and not {variable, "A"} & set(names):
                found[file] = Member(file, prefix, variable, split_ending(file.name)[1])
    return list(found.values())


def _member(path: Path, variables: list[str]) -> Member | None:
    base, ending = split_ending(path.name)
    for variable in variables:
        prefix, tail = base[: -len(variable)], base[-len(variable) :]
        apart = not prefix or prefix[-1] in _JOINTS
        if tail == variable and (ending or apart):
            return Member(path, prefix, variable, ending)
        # Without an ending, a small letter is the extension of a program: plant.m or plant.c.
        if tail.lower() == variable.lower() and apart and ending:
            if variable in FIRST_ORDER:
                return Member(path, prefix, tail, ending)
            if variable in SAMPLE_TIME_NAMES:
                return Member(path, prefix, variable, ending)
    return None


def _anchors(members: list[Member], names: Mapping[str, str]) -> list[Member]:
    """The files of A, or else of K, of which each model has one."""
    for variable in (names.get("A"), names.get("K"), "A", "a", "K"):
        if anchors := [member for member in members if member.variable == variable]:
            return anchors
    return []


def _sets(members: list[Member], names: Mapping[str, str]) -> list[list[Member]]:
    """Files of one stem belong together, unless there are, say, both an A.csv and an A.mtx."""
    by_stem = defaultdict(list)
    for member in members:
        by_stem[member.stem].append(member)
    sets = []
    for group in by_stem.values():
        patterns = {anchor.pattern for anchor in _anchors(group, names)}
        for others in [patterns - {pattern} for pattern in sorted(patterns)] or [set()]:
            sets.append([member for member in group if member.pattern not in others])
    return sets


def _with_stem(sets: list[list[Member]], name: str) -> list[list[Member]]:
    base, ending = split_ending(name)
    found = [members for members in sets if members[0].stem == base.rstrip(_JOINTS)]
    return [members for members in found if not ending or ending in {m.ending for m in members}]


def _without_spares(members: list[Member], names: Mapping[str, str]) -> list[Member]:
    held = {member.variable for member in members}
    if {"A", "B"} <= held and not names:
        # Beside them, a K is more often a controller's gain, and need not be readable.
        members = [member for member in members if member.variable != "K"]
    as_text = {member.variable for member in members if member.ending != ARRAY_ENDING}
    if all(anchor.ending != ARRAY_ENDING for anchor in _anchors(members, names)):
        members = [m for m in members if m.ending != ARRAY_ENDING or m.variable not in as_text]
    for variable in sorted(held):
        if len(copies := [member.path for member in members if member.variable == variable]) > 1:
            raise InputError(f"{variable} is in each of {_listing(copies)}. Keep only one of them.")
    return members


def _nothing_found(path: Path, folder: Path) -> InputError:
    if path.is_dir():
        files = _files(folder)
        return InputError(
            f"The folder holds {_listing(files) if files else 'no files'}, and no model with one "
            "matrix to a file. Give the path of a model file, name the matrices like A.csv or "
            "plant_A.mtx, or map their names."
        )
    cause = "Its name is that of no known format" if path.exists() else "No such file or set"
    return InputError(
        f"{cause}. Use .mat or .npz, .h5, .json, OpenFAST's .lin, .toml for an interconnection, or "
        "one file to a matrix, named like A.csv, A.npy or plant_A.mtx."
    )


def _listing(paths: Iterable[Path]) -> str:
    names = [path.name for path in paths]
    more = len(names) - _LISTED_FILES
    return ", ".join(names[:_LISTED_FILES]) + (f" and {more} more" if more > 0 else "")

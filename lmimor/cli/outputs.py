"""The files that a command writes. All are checked before the computation starts."""

import io
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lmimor.cli.inputs import Inputs
from lmimor.cli.process import tidy_on_interrupt
from lmimor.cli.terminal import compute
from lmimor.errors import InputError
from lmimor.io.atomic import UNCHANGED, atomic_write, require_writable, together
from lmimor.io.files import as_path, require_certificate_path, require_savable, target_files
from lmimor.models.family import Family
from lmimor.models.interconnection import Interconnection, Model
from lmimor.systems.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".svg", ".pdf")
_EXTENSIONS: dict[str, tuple[str, ...]] = {
    "--plot": _PICTURES,
    "--bode": _PICTURES,
    "--sign-off": _PICTURES,
}
_EXTENSIONS |= {"--report": (".html", ".htm")}


def destinations(names: Mapping[str, str | None], inputs: Inputs) -> dict[str, Path]:
    """The path of each flag that was given, once none can replace an input or another output."""
    paths = {flag: as_path(name) for flag, name in names.items() if name is not None}
    taken: list[tuple[str, Path]] = []
    for flag, path in paths.items():
        for file in _checked_files(flag, path, inputs):
            if any(_same(file, read) for read in inputs.files):
                what = "is" if file == path else f"writes {file}, which is"
                raise InputError(
                    f"{flag} {path} {what} the input file, or one of them. An input is never "
                    "replaced: choose another name."
                )
            for other, written in taken:
                if _same(file, written):
                    raise InputError(
                        f"{flag} and {other} both name {file}. Give each a file of its own."
                    )
            taken.append((flag, file))
    return paths


def _checked_files(flag: str, path: Path, inputs: Inputs) -> Iterator[Path]:
    if flag == "-o":
        require_savable(path, inputs.whole)
        yield from target_files(path)
        return
    if flag == "--subsystems":
        for file, part in subsystem_files(path, inputs.whole).items():
            require_savable(file, part)
            yield from target_files(file)
        return
    if flag == "--certificate":
        require_certificate_path(path)
    elif path.suffix.lower() not in _EXTENSIONS[flag]:
        raise InputError(f"{flag} is {path}. End its name in {' or '.join(_EXTENSIONS[flag])}.")
    require_writable(path)
    yield path


def subsystem_files(path: Path, model: Model | Family) -> dict[Path, System]:
    """small.mat stands for small_plant.mat and so on, or for small_0.mat if names do not suit.

    A family has a file for each subsystem that its members share.
    """
    if isinstance(model, Family):
        every = list(subsystem_files(path, model[0]).items())
        if not model.shared:
            raise InputError(
                "--subsystems saves what all members share, and they share none. Use -o."
            )
        return dict(every[index] for index in model.shared)
    if not isinstance(model, Interconnection):
        raise InputError("--subsystems needs an interconnection, and this is one system. Use -o.")
    stem, dot, ending = path.name.partition(".")
    if not (stem and ending):
        raise InputError(f"--subsystems is {path}. Give a name with an extension, as in small.mat.")
    names = [part.name or "" for part in model.subsystems]
    if len({name.lower() for name in names if re.fullmatch(r"[\w-]+", name)}) < len(names):
        names = list(map(str, range(len(names))))
    files = (path.with_name(f"{stem}_{name}{dot}{ending}") for name in names)
    return dict(zip(files, model.subsystems, strict=True))


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    # Many file systems ignore letter case.
    return os.path.realpath(first).lower() == os.path.realpath(second).lower()


def rendered(figure: "Figure", extension: str) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=extension.removeprefix(".").lower(), dpi=150)
    return stream.getvalue()


def drawn(draw: Callable[["Figure"], object], extension: str) -> bytes:
    """What `draw` puts on an empty figure, which needs no display."""

    def content() -> bytes:
        from matplotlib.figure import Figure

        draw(figure := Figure())
        return rendered(figure, extension)

    return compute("Drawing", content)


def write_figure(path: Path, draw: Callable[["Figure"], object]) -> None:
    write_together({path: drawn(draw, path.suffix)})


def write_together(contents: Mapping[Path, bytes], earlier: Sequence[str] = ()) -> None:
    """Replace all of these files or none. A failure names the `earlier` ones of this command."""
    try:
        with tidy_on_interrupt(), together():
            for path, content in contents.items():
                with atomic_write(path) as stream:
                    stream.write(content)
    except InputError as error:
        if not earlier:
            raise
        written = f"This command wrote only {', '.join(earlier)}"
        raise InputError(str(error).replace(UNCHANGED, written)) from error

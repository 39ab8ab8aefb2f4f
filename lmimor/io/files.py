"""Reading and writing models and certificates, in the format that the file's extension names."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, Literal, overload

from lmimor.certificates.base import Certificate
from lmimor.errors import InputError, LmimorWarning, ProblemTooLargeError, is_out_of_memory
from lmimor.io import certificates, hdf5, npz
from lmimor.io.atomic import atomic_write, require_writable
from lmimor.io.matlab import files as matlab
from lmimor.io.text import descriptions, json_files, matrix_sets, openfast
from lmimor.io.variables import IF_CONTINUOUS, Reading
from lmimor.models.family import Family
from lmimor.models.interconnection import Interconnection, Model, as_model, as_system
from lmimor.spelling import visible
from lmimor.validation import sample_time

CONTINUOUS_ASSUMED = "No sample time is stored: continuous time is assumed."
HOW_TO_GET_ONE = "lmimor.certify(original, reduced) makes a certificate for any reduced model."


@dataclass(frozen=True)
class Format:
    read: Callable[[BinaryIO, Mapping[str, str] | None], Reading]
    write: Callable[[BinaryIO, Model], None] | None = None
    read_array: Callable[[BinaryIO, Mapping[str, str] | None], Reading] | None = None


FORMATS = {
    ".mat": Format(matlab.read, matlab.write, matlab.read_array),
    ".npz": Format(npz.read, npz.write),
    ".h5": Format(hdf5.read),
    ".hdf5": Format(hdf5.read),
    ".json": Format(json_files.read),
    ".lin": Format(openfast.read),
}


@overload
def load(
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    names: Mapping[str, Any] | None = None,
    family: Literal[True],
) -> Family: ...
@overload
def load(
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    names: Mapping[str, Any] | None = None,
    family: bool = False,
) -> Model | Any: ...
def load(
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    names: Mapping[str, Any] | None = None,
    family: bool = False,
) -> Model | Family:
    """Read a `System`, an `Interconnection` or a `Family` from files.

    The file holds A, B, C and optionally D, E and a sample time `dt` or `Ts`, or was written by
    `save`. An `LmimorWarning` reports each guess, such as C = B' where no C is stored.

    Args:
        path: A .mat, .npz, .h5, .json or OpenFAST .lin file; a .toml description of an
            interconnection; or, for Matrix Market, Abaqus, .npy or text files of one matrix each,
            their folder, their common stem or any one of them.
        dt: The sample time, in place of the stored one. With neither, time is continuous.
        names: The variable that holds each matrix, where it has another name: `{"A": "Af"}`.
            None leaves a matrix out: `{"D": None}`.
        family: Read a MATLAB array of models as a `Family`; a single model gives a family of one.
            A family that `save` wrote, or that a description asks for, needs no option.
    """
    reading = read_model(path, dt, names, family)
    for note in reading.notes:
        if note != CONTINUOUS_ASSUMED:
            warnings.warn(visible(f"{os.fspath(path)}: {note}"), LmimorWarning, stacklevel=2)
    return reading.family or reading.model


def save(path: str | os.PathLike[str], model: Any) -> None:
    """Write a model or a `Certificate` to a file, replacing any file of that name in one step.

    Matrices, sparsity, names and the sample time all come back from `load`. A `System` goes to
    .mat or .npz, or to Matrix Market files: plant.mtx stands for plant_A.mtx, plant_B.mtx and so
    on, and a folder gets A.mtx. An `Interconnection` goes to .mat or .npz, with its subsystems and
    wiring. A `Family` or a `Certificate` needs .npz.
    """
    path = as_path(path)
    if model is None:
        raise InputError(f"There is nothing to save: got None. {HOW_TO_GET_ONE}")
    content = model if isinstance(model, Certificate | Family) else as_model(model)
    if isinstance(content, Certificate):
        require_certificate_path(path)
    else:
        require_savable(path, content)
        if _is_set(path):
            matrix_sets.write(path, as_system(content))
            return
    with atomic_write(path) as stream:
        if isinstance(content, Certificate):
            certificates.write(stream, content)
        elif isinstance(content, Family):
            npz.write_family(stream, content)
        else:
            _writer(path)(stream, content)


def load_certificate(path: str | os.PathLike[str]) -> Certificate:
    """Read a certificate that `save` wrote. Its bound is only a claim until it is verified."""
    path = as_path(path)
    with _explained(path, "certificate"), path.open("rb") as stream:
        return certificates.read(stream)


def read_model(
    path: str | os.PathLike[str],
    dt: float | None = None,
    names: Mapping[str, str] | None = None,
    family: bool = False,
) -> Reading:
    """What `load` returns, with the notes in place of warnings."""
    return _read(as_path(path), None if dt is None else sample_time(dt), names, (), family)


def _read(
    path: Path,
    dt: float | None,
    names: Mapping[str, str] | None,
    within: tuple[str, ...],
    family: bool,
) -> Reading:
    """`within` holds the descriptions that led to this path."""
    with _explained(path, "model"):
        if path.suffix.lower() in FORMATS:
            known = FORMATS[path.suffix.lower()]
            with path.open("rb") as stream:
                reading = ((family and known.read_array) or known.read)(stream, names)
        elif path.suffix.lower() == descriptions.SUFFIX:
            if names:
                raise InputError("An interconnection takes names under each of its [subsystems].")
            inside = _entered(path, within)

            def read_part(part: descriptions.Part, file: Path) -> Reading:
                own = with_sample_time(_read(file, part.dt, part.names, inside, part.family), dt)
                notes = tuple(note for note in own.notes if note != CONTINUOUS_ASSUMED)
                return replace(own, notes=notes)

            reading = descriptions.assemble(descriptions.parse(path), read_part)
        else:
            reading = matrix_sets.read(path, names)
    return with_sample_time(Reading.joined(reading.members) if family else reading, dt)


def _entered(path: Path, within: tuple[str, ...]) -> tuple[str, ...]:
    if os.path.realpath(path) in within:
        raise InputError("It is a subsystem of itself. Name the file of a model there.")
    return (*within, os.path.realpath(path))


def source_files(
    path: str | os.PathLike[str], names: Mapping[str, str] | None = None
) -> list[Path]:
    """Every file that `load` reads for this path."""
    return _sources(as_path(path), names, ())


def _sources(path: Path, names: Mapping[str, str] | None, within: tuple[str, ...]) -> list[Path]:
    if path.suffix.lower() in FORMATS:
        return [path]
    with _explained(path, "model"):
        if path.suffix.lower() != descriptions.SUFFIX:
            return matrix_sets.sources(path, names)
        inside, parts = _entered(path, within), descriptions.parse(path).parts
        each = (_sources(file, part.names, inside) for part in parts for file in part.paths)
        return [path, *(file for files in each for file in files)]


def target_files(path: str | os.PathLike[str]) -> list[Path]:
    """Every file that `save` may replace or remove for this path."""
    path = as_path(path)
    return list(matrix_sets.targets(path).values()) if _is_set(path) else [path]


@contextmanager
def _explained(path: Path, content: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from error.__cause__
    except ProblemTooLargeError:
        raise
    except (OSError, MemoryError) as error:
        if isinstance(error, OSError) and not is_out_of_memory(error):
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Give the path of a {content} file."
            ) from None
        raise ProblemTooLargeError(
            f"Cannot read {path}: it is damaged, or too large for the memory. "
            "Save only the model's variables to a new file."
        ) from None


def with_sample_time(reading: Reading, dt: float | None) -> Reading:
    """The reading with the user's `dt` applied, and a note if that overrules or is missing."""
    if reading.family is not None:
        return Reading.joined([with_sample_time(each, dt) for each in reading.members])
    model, notes = reading.model, reading.notes
    if dt is None:
        return reading if reading.timed else Reading(model, (*notes, CONTINUOUS_ASSUMED), False)
    if any(note.endswith(IF_CONTINUOUS) for note in notes):
        # The user's word settles the doubt about the stored sample time.
        notes = tuple(note for note in notes if not note.endswith(IF_CONTINUOUS))
        reading = Reading(model, notes, timed=bool(dt))
    both_discrete = bool(dt and model.dt)
    if both_discrete and dt is True:
        return reading
    if reading.timed and dt != model.dt and not (both_discrete and model.dt is True):
        notes = (*notes, f"The given dt={dt} replaces the model's own dt={model.dt}.")
    if isinstance(model, Interconnection):
        parts = [part.replace(dt=dt) for part in model.subsystems]
        return Reading(model.replace(subsystems=parts), notes)
    return Reading(model.replace(dt=dt), notes)


def require_savable(path: Path, model: Model | Family) -> None:
    """Refuse a path to which a model of this kind cannot be saved."""
    if isinstance(model, Family) and path.suffix.lower() != ".npz":
        raise InputError(
            f"Cannot write {path}: a family needs the extension .npz. Use that, or save a member "
            "or a subsystem that all share (--subsystems)."
        )
    if not _is_set(path):
        _writer(path)
    elif isinstance(model, Interconnection):
        raise InputError(
            f"Cannot write {path}: this format would lose the wiring of an interconnection. "
            "Use .mat or .npz, or save its closed_loop() or each of its subsystems (--subsystems)."
        )
    if _is_set(path):
        matrix_sets.require_savable(path)
    else:
        require_writable(path)


def _is_set(path: Path) -> bool:
    """Whether `save` writes Matrix Market files for this path."""
    single = path.suffix.lower() in (*FORMATS, descriptions.SUFFIX)
    return not single and matrix_sets.is_destination(path)


def require_certificate_path(path: Path) -> None:
    if path.suffix.lower() != ".npz":
        raise InputError(f"Cannot write {path}: a certificate needs the extension .npz.")
    require_writable(path)


def _writer(path: Path) -> Callable[[BinaryIO, Model], None]:
    writers = {suffix: entry.write for suffix, entry in FORMATS.items() if entry.write}
    if path.suffix.lower() not in writers:
        raise InputError(
            f"The extension of {path.name!r} names no format that can be written. "
            f"Use {' or '.join(writers)}, or .mtx for Matrix Market files."
        )
    return writers[path.suffix.lower()]


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}. Pass a file name as first argument.")
    return Path(os.path.expanduser(path))  # noqa: PTH111  (Path's raises for an unknown ~name)

"""The models that a command line names, and the files that they come from."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lmimor import examples
from lmimor.cli.arguments import pairs, words
from lmimor.cli.flags import WEIGHTS, as_flags
from lmimor.errors import InputError
from lmimor.io.files import CONTINUOUS_ASSUMED, read_model, source_files, with_sample_time
from lmimor.io.mapped import mapped_files, read_mapped
from lmimor.io.text.matrix_sets import stored_sample_time
from lmimor.io.text.set_members import members_of
from lmimor.io.variables import Reading
from lmimor.models.family import Family
from lmimor.models.implicit import ImplicitModel
from lmimor.models.interconnection import Interconnection, Model, as_system
from lmimor.models.members import subsystem_index
from lmimor.systems.system import System, time_domain
from lmimor.validation import sample_time

EXAMPLE = "example:"


@dataclass
class Inputs:
    """A model with its weights, the notes on reading them, and every file that was read.

    Where A stays on disk, `mapped` is the model, and `model` has only its sizes and sample time.
    Of a `family`, `model` is the first member.
    """

    model: Model
    timed: bool
    notes: list[str]
    files: list[Path]
    weights: dict[str, Model] = field(default_factory=dict)
    mapped: ImplicitModel | None = None
    family: Family | None = None

    @property
    def whole(self) -> Model | Family:
        return self.family or self.model

    @property
    def time_domain(self) -> str:
        assumed = "" if self.timed else " (assumed; --dt sets a sample time)"
        return time_domain(self.model.dt) + assumed

    def fields(self, later_notes: Iterable[str] = ()) -> dict[str, Any]:
        """What every command's JSON says about the reading."""
        notes = [as_flags(note) for note in (*self.notes, *later_notes)]
        return {
            "dt": self.model.dt,
            "dt_assumed": not self.timed,
            "notes": list(dict.fromkeys(notes)),
        }


def read_inputs(
    source: str,
    dt: str | None,
    names: str | None,
    options: dict[str, Any] | None = None,
    closed_loop: bool = False,
    engine: str | None = None,
    family: bool | None = None,
) -> Inputs:
    """What MODEL, --dt, --names, --closed-loop and the weights among the `options` describe.

    `family` is the value of --family, or None for a command that takes no family.
    """
    mapping = _mapping("--names", names)
    period = None if dt is None else _sample_time(dt)
    if engine is not None and (arrays := mapped_files(Path(source), mapping)):
        return _on_disk(Path(source), arrays, period)
    reading, files = _read(source, period, mapping, family)
    model = as_system(reading.model) if closed_loop else reading.model
    inputs = Inputs(model, reading.timed, list(reading.notes), files, family=reading.family)
    if closed_loop and inputs.family:
        inputs.family = Family(map(as_system, inputs.family))
    for name in WEIGHTS:
        if options is not None and name in options:
            weight, files = _read(options[name], None, None)
            if not weight.timed:  # like the model's own file, it takes the model's sample time
                weight, files = _read(options[name], inputs.model.dt, None)
            inputs.weights[name] = weight.model
            inputs.notes += [f"{options[name]}: {note}" for note in weight.notes]
            inputs.files += files
    return inputs


def _on_disk(folder: Path, arrays: dict[str, Path], dt: float | None) -> Inputs:
    """A folder of .npy files, for an engine that reads A and E by blocks."""
    stored, timing = stored_sample_time(folder)
    ports = read_mapped(arrays, stored or 0)._ports
    reading = with_sample_time(Reading(ports, timed=stored is not None), dt)
    notes = [
        f"{member.path.name} is not read: an engine takes the matrices from .npy files."
        for member in members_of(folder, "")
        if member.variable in {"D", "E"} - set(arrays)
    ]
    mapped, files = read_mapped(arrays, reading.model.dt), [*arrays.values(), *timing]
    return Inputs(mapped._ports, reading.timed, [*reading.notes, *notes], files, mapped=mapped)


def read_reduced(
    source: str, dt: str | None, names: str | None, full: Inputs | None, family: bool = False
) -> Inputs:
    """A reduced model. If its file stores no sample time, it takes that of the `full` one."""
    mapping = _mapping("--reduced-names", names)
    reading, files = _read(source, None if dt is None else _sample_time(dt), mapping, family)
    if not reading.timed and full is not None:
        reading = with_sample_time(reading, full.model.dt)
    notes = [note for note in reading.notes if full is None or note != CONTINUOUS_ASSUMED]
    notes = [f"{source}: {note}" for note in notes]
    return Inputs(reading.model, reading.timed, notes, files, family=reading.family)


def chosen_subsystem(source: str, model: Model, text: str) -> tuple[int, System]:
    """The subsystem that a name or a position on the command line stands for, and its position."""
    if not isinstance(model, Interconnection):
        raise InputError(
            f"{source} is read as one system, and has no subsystem {text}. Give a loop: a .toml "
            "description, or a .mat or .npz file that lmimor wrote."
        )
    index = subsystem_index(model, int(text) if text.isdecimal() else text)
    return index, model.subsystems[index]


def _mapping(flag: str, names: str | None) -> dict[str, str] | None:
    return None if names is None else pairs(flag, words(names), "A=Af,B=Bf")


def _read(
    source: str, dt: float | None, names: dict[str, str] | None, family: bool | None = None
) -> tuple[Reading, list[Path]]:
    if not source.startswith(EXAMPLE):
        reading = read_model(source, dt, names, bool(family))
        if family is None and reading.family is not None:
            raise InputError(
                f"{source} holds a family of {len(reading.family)}, and one model is needed here. "
                "Give one member's file. Only reduce, info, certify and verify take a family."
            )
        return reading, source_files(source, names)
    if names is not None or family:
        flag = "--family" if family else "--names"
        raise InputError(f"{flag} is for files, and {source} is an example. Leave it out.")
    return with_sample_time(Reading(examples.by_name(source.removeprefix(EXAMPLE))), dt), []


def _sample_time(text: str) -> float:
    if text.lower() == "true":
        return True
    try:
        return sample_time(float(text))
    except ValueError:
        raise InputError(
            f"--dt is {text!r}. Use 0 for continuous time, and a positive period or 'true' for "
            "discrete time."
        ) from None

"""NumPy archives: a user's plain arrays, or this package's own versioned layout."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any, BinaryIO

import numpy as np

from lmimor.arrays import Array
from lmimor.errors import InputError, LmimorError, is_out_of_memory
from lmimor.io.encoding import (
    decode_integer,
    decode_model,
    encode_members,
    encode_model,
    has_direct_term,
    member_prefixes,
)
from lmimor.io.variables import Reading, model_from_variables
from lmimor.models.family import Family
from lmimor.models.interconnection import Model
from lmimor.resources import require_memory

VERSION_KEY = "lmimor_format"
# Version 2 adds a loop's direct term, and 3 families. Each is written only then.
VERSION = 3
CERTIFICATE_KEY = "lmimor_certificate"


def read(stream: BinaryIO, names: Mapping[str, str] | None = None) -> Reading:
    archive = Archive(stream)
    if CERTIFICATE_KEY in archive:
        raise InputError(
            "It is a certificate, not a model. Check it with lmimor.verify or `lmimor verify`; "
            "lmimor.load_certificate gives the models in it."
        )
    if VERSION_KEY not in archive:
        return model_from_variables(archive, names)
    if names:
        raise InputError("It was written by lmimor.save and needs no names. Leave them out.")
    require_version(archive, VERSION_KEY, VERSION)
    if "members" in archive:
        return Reading.joined([Reading(decode_model(archive, p)) for p in member_prefixes(archive)])
    return Reading(decode_model(archive))


def require_version(archive: Mapping[str, Array], key: str, latest: int) -> None:
    version = decode_integer(archive, key)
    if not 1 <= version <= latest:
        raise InputError(
            f"It has format version {version}, and this lmimor reads up to version {latest}. "
            "Upgrade lmimor."
        )


def write(stream: BinaryIO, model: Model) -> None:
    arrays: dict[str, Any] = encode_model(model)
    arrays = {VERSION_KEY: np.array(2 if has_direct_term(arrays) else 1), **arrays}
    np.savez_compressed(stream, **arrays)


def write_family(stream: BinaryIO, family: Family) -> None:
    arrays: dict[str, Any] = {VERSION_KEY: np.array(3), **encode_members(map(encode_model, family))}
    np.savez_compressed(stream, **arrays)


class Archive(Mapping[str, Array]):
    """The arrays of an open .npz stream, each read when asked for and never unpickled."""

    def __init__(self, stream: BinaryIO) -> None:
        with _undamaged():
            self._zip = zipfile.ZipFile(stream)
            self._members = {
                member.filename.removesuffix(".npy"): member for member in self._zip.infolist()
            }
            for member in self._members.values():
                # Opening compares the index with the entry: a damaged name would drop a D or an E.
                self._zip.open(member).close()
                if member.comment:
                    raise ValueError("its index has stray bytes")

    def __getitem__(self, key: str) -> Array:
        member = self._members[key]
        with _undamaged(), self._zip.open(member) as entry:
            declared = _declared_size(entry)
            require_memory(declared, f"The array {key}", "Use a machine with more memory.")
        with _undamaged(), self._zip.open(member) as entry:
            try:
                array = np.lib.format.read_array(entry, allow_pickle=False)
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                raise InputError(
                    f"{key} is a pickled Python object, which is never loaded. numpy.savez pickles "
                    "sparse matrices and None: store dense arrays, or use lmimor.save."
                ) from None
            # Reading to the end makes zipfile verify the checksum.
            if entry.read(1):
                raise ValueError(f"{key} is longer than its header says")
        return np.asarray(array)

    def __contains__(self, key: object) -> bool:
        return key in self._members

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


def _declared_size(entry: IO[bytes]) -> int:
    """The bytes that NumPy allocates on the word of an array's header."""
    layout = np.lib.format
    first = layout.read_magic(entry) == (1, 0)
    shape, _, dtype = (layout.read_array_header_1_0 if first else layout.read_array_header_2_0)(
        entry
    )
    return math.prod(shape) * int(dtype.itemsize)


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        yield
    except LmimorError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each fail with errors of their own.
        if is_out_of_memory(error):
            raise MemoryError from error
        raise InputError(
            f"It is not a NumPy archive, or it is truncated or damaged ({error}). "
            "Save it again with numpy.savez or lmimor.save."
        ) from error

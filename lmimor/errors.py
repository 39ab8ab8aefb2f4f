"""The package's exceptions and its warning."""

import errno
import inspect
import warnings
from pathlib import Path

from lmimor.spelling import visible_lines

# How zlib and HDF5 say it.
_NO_MEMORY = ("error -4 while decompressing", "memory allocation failed")


class LmimorError(Exception):
    """Base of every error that the package raises on purpose."""

    def __str__(self) -> str:
        return visible_lines(super().__str__())


class InputError(LmimorError, ValueError):
    """A model, argument or file that cannot be used as given."""


class UnstableError(InputError):
    """The model has poles on or beyond the stability boundary."""


class InfeasibleError(LmimorError, ValueError):
    """The Gramian inequalities have no solution with the structure asked for."""


class SolverError(LmimorError, RuntimeError):
    """A numerical method failed, which says nothing about whether a solution exists."""


class CertificateError(LmimorError, ValueError):
    """The hypotheses of a bound do not hold on the matrices supplied."""


class ProblemTooLargeError(LmimorError, MemoryError):
    """The computation would not fit in memory."""


class OutOfTimeError(SolverError, ProblemTooLargeError):
    """The problem is too large for the time limit."""


class LmimorWarning(UserWarning):
    """The result is weaker than the one asked for."""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether this is how Python, the system or a library says that the memory ran out."""
    if isinstance(error, OutOfTimeError):
        return False
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    return not isinstance(error, LmimorError) and any(w in str(error).lower() for w in _NO_MEMORY)


def warn(message: str) -> None:
    """Issue an `LmimorWarning` that points to the user's own line."""
    package, frame, level = Path(__file__).parent, inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(visible_lines(message), LmimorWarning, stacklevel=level)

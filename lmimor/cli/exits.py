"""Exit codes, and the one message that each failure prints."""

from lmimor.errors import (
    CertificateError,
    InfeasibleError,
    InputError,
    LmimorError,
    SolverError,
    is_out_of_memory,
)

UNEXPECTED = 1
BAD_INPUT = 2
INFEASIBLE = 3
NOT_SOLVED = 4
TOO_LARGE = 5
INTERRUPTED = 130

HELP = (
    f"Exit codes: 0 done, {UNEXPECTED} unexpected fault, {BAD_INPUT} bad input, {INFEASIBLE} "
    f"infeasible, {NOT_SOLVED} not solved or not certified, {TOO_LARGE} too large, {INTERRUPTED} "
    "interrupted."
)

_CODES: tuple[tuple[type[Exception], int], ...] = (
    (InputError, BAD_INPUT),
    (InfeasibleError, INFEASIBLE),
    (SolverError, NOT_SOLVED),
    (CertificateError, NOT_SOLVED),
)


def exit_code(error: BaseException) -> int:
    if is_out_of_memory(error):
        return TOO_LARGE
    return next((code for kind, code in _CODES if isinstance(error, kind)), UNEXPECTED)


def message(error: BaseException) -> str:
    if isinstance(error, LmimorError):
        return str(error)
    if is_out_of_memory(error):
        return "The memory ran out. Use --method balanced, or a machine with more memory."
    if isinstance(error, OSError):
        return f"The operating system reports: {error}."
    return (
        f"Unexpected {type(error).__name__}: {error}. This is a fault in lmimor; "
        "please report it with the command and the model."
    )

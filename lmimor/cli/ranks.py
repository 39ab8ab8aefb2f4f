"""Under mpirun every rank runs the command, and only the first is heard."""

import io
import os
import re
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_GRACE_SECONDS = 10


def run_as_rank(run: Callable[[Sequence[str]], int], arguments: Sequence[str]) -> int:
    """The launcher tells the rank, since a mistake in the options comes before MPI starts."""
    rank = next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0")
    if rank == "0" or not re.search(r"engine[ =]scalapack", " ".join(arguments).lower()):
        return run(arguments)
    withheld = io.StringIO()
    with redirect_stdout(io.StringIO()), redirect_stderr(withheld):
        code = run(arguments)
    if code and "mpi4py.MPI" not in sys.modules:
        # Without MPI nothing was shared. If the first rank fails too, the launcher ends this one
        # while it waits; if not, the fault is this machine's own.
        time.sleep(_GRACE_SECONDS)
        sys.stderr.write(withheld.getvalue())
    return code


def is_heard(engine: str | None) -> bool:
    """Whether this process is the one that prints and writes."""
    if engine != "scalapack":
        return True
    from lmimor.engines.scalapack.ranks import communicator

    return not communicator().rank

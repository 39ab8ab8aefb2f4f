"""`engine="scalapack"`: the sign or Smith iteration with A spread over MPI ranks.

Reference: Benner and Quintana-Ortí, "Model reduction based on spectral projection methods", §5.1.
"""

from copy import copy
from functools import partial
from typing import Any

import numpy as np

from lmimor.arrays import Array
from lmimor.engines.projection import (
    EngineProjection,
    EngineStep,
    project_factors,
    reduce_projection,
)
from lmimor.engines.scalapack.grid import Grid, grid_shape, open_grid
from lmimor.engines.scalapack.matrix import BlockCyclic
from lmimor.engines.scalapack.operand import lead
from lmimor.engines.scalapack.ranks import communicator, mpi, together
from lmimor.equations.gramians import _CLEAR_MARGIN
from lmimor.equations.iterations import iterated_factors
from lmimor.equations.operands import Operand
from lmimor.errors import InputError, LmimorError, ProblemTooLargeError, SolverError, UnstableError
from lmimor.methods.method import Method
from lmimor.models.implicit import BlockSource, ImplicitModel, as_implicit
from lmimor.progress import stage
from lmimor.reduction.orders import Request
from lmimor.reduction.result import Reduction
from lmimor.resources import require_memory
from lmimor.systems.system import System
from lmimor.validation import is_count

_BLOCK_SIZE = 64
# A itself, two iterates and two inverses, and one more for workspace and the thin factors.
_COPIES = 6
_LARGEST_INDEX = 2**31 - 1


def reduce_distributed(
    model: System | ImplicitModel,
    method: Method,
    request: Request,
    options: dict[str, Any],
) -> Reduction:
    """All ranks of the option `comm` call this, and all get the same result or the same error."""
    comm = communicator(options.pop("comm", None))
    with together(comm):
        implicit = as_implicit(model)
        block = _block_size(options.pop("block_size", None), implicit.order, comm.size)
        method.checked(options, " The engine's are: comm, block_size.")
    outlines = comm.allgather((repr(implicit), "no E" if implicit.E is None else "E", block))
    with together(comm):
        for rank, outline in enumerate(outlines):
            if outline != outlines[0]:
                first, other = (
                    "{} with {} in blocks of {}".format(*x) for x in (outlines[0], outline)
                )
                raise InputError(
                    f"Rank 0 has {first}, and rank {rank} has {other}. Give all the same model, or "
                    "give each group of ranks its own comm."
                )
    with open_grid(comm, block) as grid:
        projection = _projection(grid, implicit)
    result = None
    with together(comm):
        if projection is not None:
            result = reduce_projection(
                EngineStep(projection, "scalapack"), method, request, options
            )
    shared: Reduction = comm.bcast(result)
    return shared


def _block_size(given: Any, order: int, ranks: int) -> int:
    if given is None:
        return max(1, min(_BLOCK_SIZE, order // max(grid_shape(ranks))))
    if not is_count(given) or given < 1:
        raise InputError(f"block_size is {given!r}. Give a positive whole number, such as 64.")
    return min(int(given), order)


def _projection(grid: Grid, model: ImplicitModel) -> EngineProjection | None:
    """On rank 0; the others get None."""
    _require_room(grid, model.order)
    A, B, scales = _read(grid, model.A), model.B, np.ones(model.order)
    if model.E is not None:
        B, scales = A.divide_by(_read(grid, model.E), B)
    balancing = A.balance()
    with together(grid.comm):
        scaled = copy(model)
        scaled.C, B = model.C * (scales * balancing), B / balancing[:, None]
    return lead(A, partial(_project_stable, scaled, B))


def _require_room(grid: Grid, order: int) -> None:
    entries = len(grid.owned(0, order)) * len(grid.owned(1, order))
    machine = grid.comm.Split_type(mpi().COMM_TYPE_SHARED)
    on_machine = machine.allreduce(entries)
    machine.Free()
    with together(grid.comm):
        require_memory(
            8.0 * _COPIES * on_machine,
            f"This machine's share of the iteration on {order:,} states",
            "Spread the ranks over more machines.",
        )
        if entries > _LARGEST_INDEX:
            raise ProblemTooLargeError(
                f"A rank would hold {entries:,} entries of A, more than ScaLAPACK's 32-bit indices "
                "reach. Use more ranks."
            )


def _read(grid: Grid, source: BlockSource) -> BlockCyclic:
    def entries(rows: Array, columns: Array) -> Array:
        try:
            return source(rows, columns)
        except (LmimorError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"Reading {source.name} on rank {grid.comm.rank} raised {type(error).__name__}: "
                f"{error}. Every rank must be able to read any block."
            ) from error

    return BlockCyclic.read(grid, source.order, entries)


def _project_stable(model: ImplicitModel, B: Array, A: Operand) -> EngineProjection:
    """With no Schur form at hand, the iteration itself is the test of stability."""
    boundary = "unit circle" if model.dt else "imaginary axis"
    hint = "" if model.dt else " If it is in discrete time, give dt."
    refusal = UnstableError(
        f"The model has a pole on, beyond or within rounding of the {boundary}, and "
        f'engine="scalapack" needs a stable one. Shift A, or leave the engine out.{hint}'
    )
    try:
        with stage("computing the Gramians"):
            found = iterated_factors(A, B, model.C, bool(model.dt))
    except SolverError as error:
        raise refusal from error
    if not found.margin > _CLEAR_MARGIN:
        raise refusal
    return project_factors(model, A, B, found)

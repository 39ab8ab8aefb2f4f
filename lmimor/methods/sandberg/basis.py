"""States that a user chooses for the tight objective to start from."""

from typing import Any

import numpy as np

from lmimor.arrays import block_diagonal, dense, slices
from lmimor.errors import InputError
from lmimor.methods.sandberg.planner import Planner
from lmimor.methods.sandberg.workspace import Workspace
from lmimor.systems.realization import Basis, solve_regular
from lmimor.validation import choice, real_matrix, shaped


def named_basis(argument: str, basis: Any) -> Any:
    """A known name. A matrix is left for `checked_basis`, which has the model."""
    names = ("auto", "balanced", "subsystem", "trace", "model")
    return choice(argument, basis, names) if isinstance(basis, str) else basis


def checked_basis(planner: Planner, basis: Any) -> str | list[Basis]:
    """The name of a basis that is yet to be computed, or the given one of each block."""
    blocks = planner.source.model.blocks
    if isinstance(basis, str) and basis != "model":
        return basis
    planner.require_affordable(blocks)
    if isinstance(basis, str):
        return [Basis(np.eye(size), np.eye(size)) for size in blocks]
    T, order = dense(real_matrix("basis", basis)), sum(blocks)
    T = shaped("basis", T, order, order, "it maps the states x to the new states T x")
    parts = [T[span, span] for span in slices(blocks)]
    inverses = [solve_regular(part, np.eye(len(part))) if len(part) else part for part in parts]
    if not np.array_equal(block_diagonal(parts), T) or any(V is None for V in inverses):
        raise InputError(f"basis must be invertible and block diagonal, with blocks of {blocks}.")
    return [Basis(part.T, np.asarray(V)) for part, V in zip(parts, inverses, strict=True)]


def given_workspace(planner: Planner, bases: list[Basis]) -> Workspace:
    """The whole model in these states, with no pre-reduction."""
    form = planner.source.form
    left, right = (block_diagonal(side) for side in zip(*bases, strict=True))
    p = ((left.T @ (form.controllability_factor * form.scales[:, None])) ** 2).sum(axis=1)
    q = ((right.T @ (form.observability_factor / form.scales[:, None])) ** 2).sum(axis=1)
    # One common factor evens out R and S, and leaves r·I a multiple of the identity.
    scale = (p.max() / q.max()) ** 0.25 if p.any() and q.any() else 1.0
    values = np.maximum(p / scale**2, q * scale**2)
    evened = [Basis(basis.left / scale, basis.right * scale) for basis in bases]
    return planner.workspace_in(evened, np.maximum(values, 1e-12 * (values.max() or 1.0)))

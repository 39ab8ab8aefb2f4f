"""States that the inputs do not reach or the outputs do not show, by orthogonal staircases."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from lmimor.arrays import EPS, Array
from lmimor.equations.schur import boundary_distance
from lmimor.errors import SolverError
from lmimor.systems.realization import project, well_scaled
from lmimor.systems.splitting import split_poles
from lmimor.systems.system import System
from lmimor.validation import counted

# Poles this near the stability boundary, relatively, may be a multiple pole that lies on it.
_MARGIN = 1e-6
# Above this order a hint is not worth another Schur form.
_HINTED_ORDER = 1000


def unstable_and_stable(system: System) -> tuple[System, System, list[float]]:
    """The two parts of a well-scaled model, and the errors that splitting leaves in A, B and C."""
    sizes = [float(la.norm(X)) for X in (system.A, system.B, system.C)]

    def outside(poles: Array) -> Array:
        if system.is_discrete:
            return np.asarray(np.abs(poles) >= 1 - _MARGIN)
        return np.asarray(poles.real >= -_MARGIN * sizes[0])

    unstable, stable = split_poles(system, outside, absorb=np.inf)
    return unstable, stable, [32 * system.order * EPS * size for size in sizes]


def hidden_poles_hint(system: System) -> str:
    """A sentence on the poles on or beyond the boundary that are not in the transfer function."""
    if not 0 < system.order <= _HINTED_ORDER:
        return ""
    try:
        unstable, stable, noise = unstable_and_stable(system := well_scaled(system))
    except SolverError:
        return ""
    if unstable.order and stable.order:  # the nearer the two parts, the more rounding mixes them
        gap = np.abs(la.eigvals(unstable.A)[:, None] - la.eigvals(stable.A)).min()
        mixing = min(float(la.norm(system.A, 1) / gap), 1e5)
        noise[1:] = [each * max(mixing, 1.0) for each in noise[1:]]
    # The part may also hold slow stable poles, which are no obstacle.
    reach = np.sqrt(noise[0] * la.norm(unstable.A)) + noise[0]
    found, shown = (
        int(np.sum(boundary_distance(np.linalg.eigvals(G.A), system.is_discrete) <= reach))
        for G in (unstable, visible_part(unstable, noise))
    )
    if found <= shown:
        return ""
    return (
        f" The inputs do not reach, or the outputs do not show, {counted(found - shown, 'pole')} "
        "on or beyond the boundary. lmimor.minimal_realization(model) removes such poles."
    )


def visible_part(system: System, floors: Sequence[float]) -> System:
    """The controllable and observable part, where couplings up to `floors` in A, B, C are zero."""
    in_A, in_B, in_C = floors
    basis = _reachable(system.A, system.B, in_A, in_B)
    system = project(system, basis, basis)
    basis = _reachable(system.A.T, system.C.T, in_A, in_C)
    return project(system, basis, basis)


def _reachable(A: Array, B: Array, in_A: float, in_B: float) -> Array:
    """An orthonormal basis of the span of B, AB, A²B, …, or the identity if that is everything."""
    order = len(A)
    basis, block, floor = np.zeros((order, 0)), B, in_B
    while block.size and basis.shape[1] < order:
        for _ in range(2):  # the second pass removes the rounding errors of the first
            block = block - basis @ (basis.T @ block)
        directions, sizes, _ = la.svd(block, full_matrices=False)
        new = directions[:, sizes > floor]
        new = np.linalg.qr(new - basis @ (basis.T @ new))[0]
        basis, block, floor = np.hstack([basis, new]), A @ new, in_A
    return basis if basis.shape[1] < order else np.eye(order)

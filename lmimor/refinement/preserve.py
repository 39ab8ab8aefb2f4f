"""What a reduced model keeps exactly: its feedthrough, its DC gain and its integrators."""

import numpy as np

from lmimor.arrays import EPS, Array, block_diagonal, largest_entry
from lmimor.errors import InputError
from lmimor.models.interconnection import Interconnection
from lmimor.refinement.curvature import Curvature, jacobian
from lmimor.refinement.maps import loop_error
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.problem import Problem
from lmimor.refinement.samples import Evaluation, Sampled, Samples
from lmimor.systems.integrators import split_integrators, with_slowest_apart
from lmimor.systems.realization import solve_regular, well_scaled
from lmimor.systems.system import System

_MOST_CORRECTIONS = 12
# The DC gains must agree to this share of the terms that make them up.
_MATCHED = 256 * EPS


def with_integrators(start: System, original: System) -> System | None:
    """The start with the original's integrators as its leading states, in place of its slowest."""
    exact = split_integrators(original)[0]
    if not exact.order:
        return start
    split = with_slowest_apart(start, exact.order)
    if split is None and (wider := with_slowest_apart(start, exact.order + 1)) is not None:
        # A complex pair is in the way. The nearest singular matrix has real poles.
        slow, rest = wider
        point = np.eye(slow.order) * start.is_discrete
        U, values, Vt = np.linalg.svd(slow.A - point)
        nearest = slow.replace(A=point + values[0] * np.outer(U[:, 0], Vt[0]))
        if (split := with_slowest_apart(nearest, exact.order)) is not None:
            split = split[0], rest + split[1]
    if split is None:
        return None
    slow, rest = split
    point = np.eye(exact.order) * original.is_discrete
    # Simple integrators can keep the start's gains. A chain needs its own states.
    slow = slow.replace(A=point) if np.array_equal(exact.A, point) else exact
    A, B, C = (
        block_diagonal([slow.A, rest.A]),
        np.vstack([slow.B, rest.B]),
        np.hstack([slow.C, rest.C]),
    )
    return start.replace(A=A, B=B, C=C, E=None)


class DcGain:
    """The condition that `loop`, with other tuned subsystems, has the DC gain of `original`."""

    def __init__(self, original: System, loop: Interconnection, problem: Problem) -> None:
        self._loop, self._problem = loop, problem
        self._wanted, self._size = _dc_gain(original)
        self._samples = problem.samples(problem.zero, [loop_error()])

    def penalized(self, point: Parameters) -> tuple[Samples, float]:
        """The samples at frequency 0, and the size of the error to compare theirs with."""
        found, sampled = self._evaluation(point)
        return self._samples, float(found.gains(sampled).max())

    def matched(self, point: Parameters, *, fully: bool = False) -> Parameters | None:
        """The model that has the gain and is otherwise nearest, by Newton's method, or None.

        With `fully`, the steps go on for as long as they gain a digit.
        """
        basis, best, least = None, None, np.inf
        for _ in range(_MOST_CORRECTIONS):
            parts = [point.parts.get(*pair) for pair in enumerate(self._loop.subsystems)]
            try:
                gain, size = _dc_gain(self._loop.replace(subsystems=parts).closed_loop())
            except InputError:
                break
            gap = self._wanted - gain
            if largest_entry(gap) <= _MATCHED * (size + self._size):
                if not largest_entry(gap) < least / 10:
                    break
                best, least = point, largest_entry(gap)
                if not (fully and least):
                    break
            if basis is None:
                found, sampled = self._evaluation(point)
                (curvature := Curvature.of(point)).add(*found.sides(sampled))
                basis = curvature.basis()
            sides = self._samples.at(point).sides(self._samples.maps[0])
            J = point.folded(jacobian(*sides, point.entries).real)
            step = np.linalg.lstsq((basis.T @ J.T).T, gap.ravel(), rcond=1e-5)[0]
            point = point.at(point.moved(basis @ step))
        return best

    def _evaluation(self, point: Parameters) -> tuple[Evaluation, Sampled]:
        poles = self._problem.poles(point)
        return self._problem.plain(point, self._problem.grid(poles))


def _dc_gain(system: System) -> tuple[Array, float]:
    """G(0), or G(1) in discrete time, and how much a relative change of the entries moves it."""
    G = well_scaled(system)
    if not G.order:
        return G.D, largest_entry(G.D)
    M = np.eye(G.order) * G.is_discrete - G.A
    driven, seen = solve_regular(M, G.B), solve_regular(M.T, G.C.T)
    if driven is None or seen is None:
        raise InputError("The DC gain is infinite.")
    size = largest_entry(np.abs(seen.T) @ np.abs(G.A) @ np.abs(driven) + np.abs(G.D))
    return G.C @ driven + G.D, size

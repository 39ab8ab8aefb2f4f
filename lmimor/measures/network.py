"""Responses of a loop of many subsystems, in time about linear in their number.

At one frequency, the subsystems' inputs u and outputs y solve Z [u; y] = [H w; 0], where
Z = [I, -K; -G, I] is sparse. A subsystem's own rows and columns of Z⁻¹ are [Si, ·; N, So]: its
sensitivities at its inputs and at its outputs, and its response inside the loop.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lmimor import limits
from lmimor.arrays import EPS, Array, block_diagonal, dense, largest_gains, slices
from lmimor.equations.eigenvalues import eigenvalues
from lmimor.equations.sparse.selected_inverse import Elimination, Factors
from lmimor.measures.norms import is_stable
from lmimor.measures.peak.level_sets import EVERYWHERE, Ends, boundary_points, continuous_poles
from lmimor.measures.peak.zoom import grid_maxima, zoom
from lmimor.models.interconnection import Interconnection, Model, wiring_matrices
from lmimor.systems.realization import standard_form
from lmimor.systems.system import System, identity_key
from lmimor.systems.triangular import TriangularModel

# Complex entries that one batch of frequencies may hold.
_BATCH_ENTRIES = 2**22
# Steps of a grid that finds a peak to about five digits, over the distance to the nearest pole.
FINE = 0.15
_REFINED_PEAKS = 6
_POLES: WeakKeyDictionary[Interconnection, Array] = WeakKeyDictionary()


def is_network(model: Model) -> bool:
    """Whether there are so many subsystems that sparse solves are the quicker."""
    return isinstance(model, Interconnection) and len(model.subsystems) > limits.NETWORK_PARTS


def is_large_network(model: Model) -> bool:
    """Whether a Schur form of the closed loop costs far more than a sweep of those solves."""
    return is_network(model) and model.order > limits.NETWORK_ORDER


class Network:
    """The matrix Z of a loop, with the whole own block of each of the `members`.

    Attributes:
        inputs, outputs: Where each subsystem's u and y lie among the unknowns.
        blocks: The slots of each member's rows and columns, with its inputs first.
        left, right, direct: The loop is direct + left Z⁻¹ right.
    """

    def __init__(self, loop: Interconnection, members: Collection[int] = ()) -> None:
        K, H, F, J = wiring_matrices(loop).values()
        (m, p), parts, K = K.shape, loop.subsystems, sp.coo_array(K)
        self._loop, self.discrete = loop, loop.is_discrete
        self.inputs = [np.r_[span].astype(int) for span in slices([G.n_inputs for G in parts])]
        self.outputs = [m + np.r_[y].astype(int) for y in slices([G.n_outputs for G in parts])]
        self.left, self.right = (
            np.pad(dense(F), ((0, 0), (m, 0))),
            np.pad(dense(H), ((0, p), (0, 0))),
        )
        self.direct = dense(J)
        pieces = [
            (index, piece, self.outputs[index][y][:, None], self.inputs[index][u])
            for index, part in enumerate(parts)
            for piece, y, u in _pieces(part, whole=index in members)
        ]
        own = {index: np.append(self.inputs[index], self.outputs[index]) for index in members}
        links = [(K.row, m + K.col), *((y, u) for *_, y, u in pieces)]
        links += [(each[:, None], each) for each in own.values()]
        pairs = (zip(*map(np.ravel, np.broadcast_arrays(*link)), strict=True) for link in links)
        self.plan = plan = Elimination(m + p, ((int(i), int(j)) for each in pairs for i, j in each))
        self.blocks = {index: plan.slots(each[:, None], each) for index, each in own.items()}
        self._wiring = np.zeros((plan.count, 1), complex)
        self._wiring[plan.slots(np.arange(m + p), np.arange(m + p))] = 1
        np.subtract.at(self._wiring[:, 0], plan.slots(K.row, m + K.col), K.data)
        kinds: dict[object, tuple[TriangularModel, list[tuple[int, Array]]]] = {}
        for index, piece, y, u in pieces:
            if (key := identity_key(piece)) not in kinds:
                kinds[key] = TriangularModel(piece), []
            kinds[key][1].append((index, plan.slots(y, u)))
        self._kinds = list(kinds.values())

    @property
    def poles(self) -> Array:
        return network_poles(self._loop)

    def matrices(self, frequencies: Array, without: Collection[int] = ()) -> Array:
        """The entries of Z, with a column for each frequency, and G = 0 for those `without`."""
        points = boundary_points(frequencies, self.discrete)
        values = np.repeat(self._wiring, len(points), axis=1)
        for form, places in self._kinds:
            if slots := [slots for index, slots in places if index not in without]:
                values[np.array(slots)] = -form.transfer(points).transpose(1, 2, 0)
        return values

    def with_members(self, values: Array, responses: Mapping[int, Array]) -> Array:
        """A copy of those entries, with these members' G."""
        values = values.copy()
        for index, G in responses.items():
            values[self.blocks[index][G.shape[2] :, : G.shape[2]]] = -G.transpose(1, 2, 0)
        return values

    def factors(self, frequencies: Array) -> Factors:
        return Factors(self.plan, self.matrices(frequencies))

    def batches(self, frequencies: Array) -> list[Array]:
        each = self.plan.work + self.plan.count + self.plan.size * sum(self.direct.shape)
        return np.array_split(frequencies, 1 + len(frequencies) * each // _BATCH_ENTRIES)

    def closed(self, factors: Factors) -> Array:
        """The loop's response."""
        return np.asarray(self.direct + self.left @ factors.solve(self.right[None], slice(None)))

    def __call__(self, frequencies: Array) -> Array:
        return np.concatenate([self.closed(self.factors(w)) for w in self.batches(frequencies)])

    def at_ports(self, frequencies: Array) -> dict[int, Array]:
        """Each member's own block of Z⁻¹, at each frequency."""
        slots = np.concatenate([block.ravel() for block in self.blocks.values()])
        found = np.hstack([self.factors(w).inverse[slots] for w in self.batches(frequencies)])
        spans = slices([block.size for block in self.blocks.values()])
        return {
            index: found[span].T.reshape(len(frequencies), *block.shape)
            for (index, block), span in zip(self.blocks.items(), spans, strict=True)
        }


def _pieces(part: System, whole: bool) -> Iterator[tuple[System, Array, Array]]:
    """The parts of a subsystem that share no state and no signal, with their outputs and inputs."""
    G, (p, m) = standard_form(part), part.D.shape
    A, n = dense(G.A), G.order
    graph = np.zeros((n + p + m,) * 2, bool)
    graph[: n + p, np.r_[:n, n + p : n + p + m]] = np.block([[A, G.B], [G.C, G.D]]) != 0
    groups = connected_components(sp.csr_array(graph), directed=False)[1] * (not whole)
    for group in np.intersect1d(groups[n : n + p], groups[n + p :]):
        x, y, u = (np.flatnonzero(each == group) for each in np.split(groups, [n, n + p]))
        yield System(A[np.ix_(x, x)], G.B[np.ix_(x, u)], G.C[np.ix_(y, x)], G.D[np.ix_(y, u)]), y, u


class Loops:
    """The groups of subsystems that feed back to each other, whose poles are the network's.

    Taken together, the equal poles of a long cascade would scatter in rounding.
    """

    def __init__(self, loop: Interconnection) -> None:
        K, parts = dense(loop.coupling), loop.subsystems
        u, y = (np.repeat(np.arange(len(parts)), [G.D.shape[i] for G in parts]) for i in (1, 0))
        rows, columns = np.nonzero(K)
        graph = sp.csr_array((np.ones(len(rows)), (u[rows], y[columns])), (len(parts),) * 2)
        count, groups = connected_components(graph, connection="strong")
        self.in_feedback = (np.bincount(groups)[groups] > 1) | (graph.diagonal() > 0)
        self._groups = [
            (np.flatnonzero(groups == group), K[np.ix_(groups[u] == group, groups[y] == group)])
            for group in range(count)
        ]
        self._discrete = loop.is_discrete

    def poles(self, matrices: Callable[[int], tuple[Array, ...]]) -> Array:
        """On the frequency scale of both time domains, from each subsystem's A, B, C and D."""
        found = []
        for members, K in self._groups:
            A, B, C, D = map(block_diagonal, zip(*map(matrices, members.tolist()), strict=True))
            closed = A + B @ K @ np.linalg.solve(np.eye(len(D)) - D @ K, C) if K.any() else A
            found.append(eigenvalues(closed))
        return continuous_poles(np.concatenate(found), self._discrete)


def standard_matrices(part: System) -> tuple[Array, ...]:
    G = standard_form(part)
    return dense(G.A), G.B, G.C, G.D


def network_poles(loop: Interconnection) -> Array:
    """On the frequency scale of both time domains. They are computed once for each loop."""
    if loop not in _POLES:
        _POLES[loop] = Loops(loop).poles(lambda i: standard_matrices(loop.subsystems[i]))
    return _POLES[loop]


def has_stable_poles(loop: Interconnection) -> bool:
    """Whether all lie inside the boundary by more than rounding. No proof rests on this."""
    poles = network_poles(loop)
    return bool(np.all(poles.real < -16 * EPS * np.median(np.abs(poles)))) if len(poles) else True


def is_stable_start(model: Model) -> bool:
    """As `is_stable`. A large network has many starts, and only its poles are looked at."""
    if isinstance(model, Interconnection) and is_large_network(model):
        return has_stable_poles(model)
    return is_stable(model)


def resolving_grid(poles: Array, step: float, ends: Ends = EVERYWHERE) -> Array:
    """Frequencies that lie apart by `step` times their distance from the nearest pole.

    A response is analytic within that distance, so no peak hides between them.
    """
    poles = poles[np.isfinite(poles) & (poles != 0)] if np.any(poles) else np.ones(1)
    sizes = np.abs(poles)
    low = ends[0] or min(sizes.min(), ends[1]) / 1e3
    high = min(ends[1], max(sizes.max(), ends[0]) * 1e3)
    poles, found = poles[poles.imag >= 0], [low]
    while (last := found[-1]) < high:
        # Far beyond all poles the response only settles.
        reach = np.abs(1j * last - poles).min() * (1 + last / sizes.max() / 4)
        found.append(last + step * max(reach, 1e-9 * last))
    return np.minimum(found, high)


def grid_peak(grid: Array, gains: Array) -> tuple[float, Array]:
    """The peak between the points of a `resolving_grid`, and the indices of the highest maxima."""
    tops = grid_maxima(gains, _REFINED_PEAKS, 0.9)
    inner = tops[(tops > 0) & (tops < len(grid) - 1) & (gains[tops] > 0), None]
    # Near a resonance, 1 / gain² is a parabola.
    sides = inner + np.array([-1, 1])
    offsets = grid[sides] - grid[inner]
    with np.errstate(all="ignore"):
        slopes = ((gains[inner] / gains[sides]) ** 2 - 1) / offsets
        bend = np.diff(slopes) / np.diff(offsets)
        drop = np.nan_to_num((slopes[:, :1] - bend * offsets[:, :1]) ** 2 / (4 * bend))
    raised = gains[inner] / np.sqrt(1 - np.clip(drop, 0, 0.05))
    return float(raised.max(initial=gains.max())), tops


def network_error(original: Model, reduced: Model, ends: Ends = EVERYWHERE) -> float:
    """The peak gain of the difference of two loops, or infinity if the second is unstable."""
    assert isinstance(original, Interconnection) and isinstance(reduced, Interconnection)
    if not has_stable_poles(reduced):
        return np.inf
    first, second = Network(original), Network(reduced)
    poles = np.append(first.poles, second.poles)

    def gain(frequencies: Array) -> Array:
        return largest_gains(first(frequencies) - second(frequencies))

    # The phase of a long cascade turns far more quickly than that of any one pole.
    grid = resolving_grid(poles, FINE / 2, ends)
    if not np.isfinite(gains := gain(grid)).all():
        return np.inf
    heights = zoom(gain, grid, gains, grid_maxima(gains, _REFINED_PEAKS, 0.8), 1e-6)[1]
    return float(heights.max(initial=gains.max()))

"""What a subsystem meets at its own inputs and outputs, inside its loop.

With all subsystems on the diagonal of G, N = G (I - K G)⁻¹ maps a signal that is added at any input
to every output. A subsystem's diagonal block of it is its response at its own ports; for a
controller, its noise gain KS. Those of I + K N and I + N K are its sensitivities S.
"""

from functools import cached_property
from typing import Literal

import numpy as np

from lmimor import limits
from lmimor.arrays import Array, dense, largest_gains, slices
from lmimor.measures.network import (
    FINE,
    Network,
    grid_peak,
    is_network,
    network_poles,
    resolving_grid,
)
from lmimor.measures.peak.level_sets import (
    boundary_points,
    continuous_poles,
    peak_gain,
    quick_peak,
    starting_frequencies,
)
from lmimor.models.cores import Cores
from lmimor.models.hidden_modes import has_hidden_modes
from lmimor.models.interconnection import Interconnection
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import has_singular_E, proper_form
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

Side = Literal["inputs", "outputs"]
SIDES: tuple[Side, Side] = ("inputs", "outputs")
# A channel whose sensitivity at zero frequency is below this share is one that the loop regulates.
REGULATED = 0.05
_MOST_PORTS = 32


class Ports:
    """The maps at the ports of a stable loop's subsystems, which share one Schur form."""

    def __init__(self, loop: Interconnection) -> None:
        self.loop, self._K = loop, dense(loop.coupling)
        self._inputs = slices([part.n_inputs for part in loop.subsystems])
        self._outputs = slices([part.n_outputs for part in loop.subsystems])
        self._scales: dict[int, tuple[Array, Array]] = {}
        self._differences: dict[Ports, TriangularModel] = {}
        # The user's loop, of which `loop` may hold only the cores.
        self.given = loop

    @staticmethod
    def of(loop: Interconnection) -> "Ports":
        is_sparse = is_network(loop) and not any(map(has_singular_E, loop.subsystems))
        return NetworkPorts(loop) if is_sparse else Ports(loop)

    @classmethod
    def visible(cls, loop: Interconnection) -> "Ports":
        """Those of the loop, or of its cores if only its subsystems' hidden modes make it unstable.

        A mode that needs the feedback is moved by any change of gain, so its loop has no margins.
        """
        ports = whole = cls.of(loop)
        for is_dual in (False, True):
            if ports.form.is_stable or any(map(has_singular_E, loop.subsystems)):
                break
            cores = Cores.of(ports.loop, is_dual)
            if cores is not None and not any(share.needs_input for share in cores.shares):
                ports = cls.of(cores.loop)
        ports.given = loop
        is_cut = ports is not whole and ports.form.is_stable and has_hidden_modes(loop)
        return ports if is_cut else whole

    @cached_property
    def _N(self) -> System:
        loop = self.loop
        opened = Interconnection(loop.subsystems, loop.coupling, *map(np.eye, self._K.shape))
        return proper_form(opened.closed_loop()).replace(input_names=None, output_names=None)

    @cached_property
    def form(self) -> TriangularModel:
        """N."""
        return TriangularModel(self._N)

    @property
    def poles(self) -> Array:
        """The loop's, on the frequency scale of both time domains."""
        return continuous_poles(self.form.poles, self.loop.is_discrete)

    def response(self, index: int) -> TriangularModel:
        """The subsystem's block of N."""
        return self.form.between(*self._selections(index))

    def sensitivity(self, index: int, side: Side, less: float = 0.0) -> TriangularModel:
        """S - less · I at the subsystem's inputs or outputs."""
        left, right = self._selections(index)
        if side == "inputs":
            left = self._K[self._inputs[index]]
        else:
            right = self._K[:, self._outputs[index]]
        return self.form.between(left, right, (1 - less) * np.eye(len(left)))

    def noise_gain(self, index: int) -> float:
        """The peak of the subsystem's response at its own ports."""
        return self._peak(self.response(index))

    def fragility(self, index: int, side: Side) -> float:
        """The peak of S - I/2: one over the disk margin, for any change across those signals."""
        return self._peak(self.sensitivity(index, side, 0.5))

    def steady_state(self, index: int, side: Side) -> Array:
        """S at zero frequency."""
        point = boundary_points(np.zeros(1), self.loop.is_discrete)
        return np.asarray(self.sensitivity(index, side).transfer(point)[0].real)

    def regulated(self, index: int, side: Side) -> Array:
        """The channels on which S at zero frequency is small. There may be none."""
        S = self.steady_state(index, side)
        channels = np.flatnonzero(np.abs(np.diagonal(S)) < REGULATED)
        return channels if block_gain(S, channels) < REGULATED else channels[:0]

    def scales(self, index: int) -> tuple[Array, Array]:
        """The factors that give each output of the response a peak of 1, and then each input."""
        if index not in self._scales:
            peaks = self._entry_peaks(index)
            left = _inverses(peaks.max(axis=1, initial=0.0))
            self._scales[index] = left, _inverses((left[:, None] * peaks).max(axis=0, initial=0.0))
        return self._scales[index]

    def _entry_peaks(self, index: int) -> Array:
        form = self.response(index)
        frequencies = starting_frequencies(form) if form.system.order else np.ones(1)
        values = form.transfer(boundary_points(frequencies, self.loop.is_discrete), False)
        return np.asarray(np.maximum(np.abs(values).max(axis=0), np.abs(form.system.D)))

    def port_error(self, index: int, other: "Ports") -> float:
        """The peak of the change in the subsystem's response in another loop, on these `scales`."""
        if other not in self._differences:
            self._differences = {other: TriangularModel(self._N - other._N)}
        (rows, columns), (left, right) = self._selections(index), self.scales(index)
        return self._peak(self._differences[other].between(left[:, None] * rows, columns * right))

    def _peak(self, form: TriangularModel) -> float:
        """A large loop has too many maps for level sets, and is searched around all its poles."""
        is_small = len(self.loop.subsystems) * self.loop.order**3 <= limits.PORT_LEVEL_SETS
        with blas_threads(form.system.order):
            return peak_gain(form) if is_small else quick_peak(form)

    def _selections(self, index: int) -> tuple[Array, Array]:
        inputs, outputs = map(np.eye, self._K.shape)
        return outputs[self._outputs[index]], inputs[:, self._inputs[index]]


class NetworkPorts(Ports):
    """The same for many subsystems, from one sweep of sparse solves over a fine grid."""

    def __init__(self, loop: Interconnection) -> None:
        super().__init__(loop)
        sizes = (sum(part.D.shape) for part in loop.subsystems)
        # A subsystem with very many ports would make the solves dense, and is measured alone.
        self._members = {index for index, size in enumerate(sizes) if size <= _MOST_PORTS}
        self._changes: dict[Ports, tuple[Array, dict[int, Array]]] = {}

    @property
    def poles(self) -> Array:
        return network_poles(self.loop)

    def noise_gain(self, index: int) -> float:
        if index not in self._members:
            return super().noise_gain(index)
        return _grid_peak(self._grid, self._block(self._sweep, index))

    def fragility(self, index: int, side: Side) -> float:
        if index not in self._members:
            return super().fragility(index, side)
        S = self._block(self._sweep, index, side)
        return _grid_peak(self._grid, S - np.eye(S.shape[1]) / 2)

    def steady_state(self, index: int, side: Side) -> Array:
        if index not in self._members:
            return super().steady_state(index, side)
        return np.asarray(self._block(self._at_rest, index, side)[0].real)

    def _entry_peaks(self, index: int) -> Array:
        if index not in self._members:
            return super()._entry_peaks(index)
        return np.asarray(np.abs(self._block(self._sweep, index)).max(axis=0))

    def port_error(self, index: int, other: Ports) -> float:
        if index not in self._members or not isinstance(other, NetworkPorts):
            return super().port_error(index, other)
        if other not in self._changes:
            grid = resolving_grid(np.append(self.poles, other.poles), FINE)
            old, new = (each._network.at_ports(grid) for each in (self, other))
            self._changes = {other: (grid, {i: new[i] - old[i] for i in self._members})}
        (grid, changes), (left, right) = self._changes[other], self.scales(index)
        return _grid_peak(grid, left[:, None] * self._block(changes, index) * right)

    @cached_property
    def _network(self) -> Network:
        return Network(self.loop, self._members)

    @cached_property
    def _grid(self) -> Array:
        return resolving_grid(self.poles, FINE)

    @cached_property
    def _sweep(self) -> dict[int, Array]:
        return self._network.at_ports(self._grid)

    @cached_property
    def _at_rest(self) -> dict[int, Array]:
        """Just above 0, where a subsystem may have a pole."""
        return self._network.at_ports(self._grid[:1] / 1e3)

    def _block(self, blocks: dict[int, Array], index: int, side: Side | None = None) -> Array:
        """Of N, or of the sensitivity on this side."""
        m = self.loop.subsystems[index].n_inputs
        u, y = slice(m), slice(m, None)
        return blocks[index][:, u if side == "inputs" else y, y if side == "outputs" else u]


def _grid_peak(grid: Array, values: Array) -> float:
    return grid_peak(grid, largest_gains(values))[0]


def block_gain(matrix: Array, channels: Array) -> float:
    """The gain of a square matrix from some of its channels to the same ones."""
    return float(np.linalg.norm(matrix[np.ix_(channels, channels)], 2)) if len(channels) else 0.0


def _inverses(sizes: Array) -> Array:
    """A port that nothing reaches has no size, and counts for nothing."""
    return np.asarray(1 / np.where(sizes > 0, sizes, np.inf))

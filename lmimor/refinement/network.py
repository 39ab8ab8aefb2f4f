"""The tuning problem of many subsystems, by sparse solves: N is the Z⁻¹ of `measures.network`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmimor.arrays import Array
from lmimor.equations.sparse.selected_inverse import Factors
from lmimor.measures.network import Loops, Network, grid_peak, resolving_grid, standard_matrices
from lmimor.measures.ports import Side
from lmimor.refinement.maps import Map
from lmimor.refinement.parameters import Parameters, blocks
from lmimor.refinement.problem import Problem
from lmimor.refinement.responses import Form, adjoint, times
from lmimor.refinement.samples import Evaluation, Sampled, Samples, Term
from lmimor.refinement.work import Work
from lmimor.resources import require_memory

# The steps of the grids for a descent and for the peaks, over the distance to the nearest pole.
_COARSE, _FINE = 0.7, 0.25
# A difference quotient moves the subsystems' own blocks by this share.
_NUDGE = 1e-5


class NetworkProblem(Problem):
    """Its `target` is the original's `Network`, whose members are the tuned subsystems."""

    _target: Network
    setup_steps = 12

    @cached_property
    def _loops(self) -> Loops:
        return Loops(self._loop)

    def poles(self, point: Parameters, matrix: Array | None = None) -> Array:
        entries = point.matrix if matrix is None else matrix

        def matrices(index: int) -> tuple[Array, ...]:
            if (place := point.places.get(index)) is None:
                return standard_matrices(self._loop.subsystems[index])
            return blocks(entries[place.entries], place.order)

        return self._loops.poles(matrices)

    def _seconds(self, work: Work) -> float:
        return work.sparse(self._target.plan.work)

    def _around(self, poles: Array) -> Array:
        """Many resonances overlap, and share their points."""
        poles = np.append(poles, self._fixed_poles)
        poles = poles[(poles.imag > 2 * np.abs(poles.real)) & (poles.real < 0)]
        if not len(poles):
            return np.zeros(0)
        return resolving_grid(poles, _COARSE, (poles.imag.min() / 2, 1.5 * poles.imag.max()))

    def _fine_grid(self, poles: Array) -> Array:
        return self.within(resolving_grid(np.append(poles, self._fixed_poles), _FINE))

    def _peak(
        self, point: Parameters, each: Map, grid: Array, gains: Array, near: float
    ) -> tuple[float, Array]:
        """There are too many guards to zoom in on each."""
        if each.limit is None:
            return super()._peak(point, each, grid, gains, near)
        peak, tops = grid_peak(grid, gains)
        return peak, grid[tops[gains[tops] > near * each.limit]]

    def _rest_at(self, frequencies: Array) -> "NetworkRest":
        plan, what = self._target.plan, f"Tuning on {len(frequencies):,} frequencies"
        entries = 8 * plan.count + 4 * plan.size * self.signals
        require_memory(16.0 * entries * len(frequencies), what, "Pass refine=False.")
        return NetworkRest(self._target, frequencies)


class NetworkRest:
    """A `Rest` whose rows and columns count a subsystem's own inputs, and then its outputs."""

    def __init__(self, network: Network, frequencies: Array) -> None:
        self.frequencies, self._network = frequencies, network
        self.P11, left, right = (
            np.broadcast_to(M, (len(frequencies), *M.shape))
            for M in (network.direct, network.left, network.right)
        )
        self.P12: Array | None = left
        self.P21: Array | None = right

    @cached_property
    def _factors(self) -> Factors:
        return self._network.factors(self.frequencies)

    @cached_property
    def target(self) -> Array:
        return self._network.closed(self._factors)

    def original(self, index: int) -> Array:
        slots = self._network.blocks[index][_own(self._network, index)]
        return self._factors.inverse[slots].transpose(2, 0, 1)

    def response(self, index: int) -> Form:
        return Form(None, None, None, *_own(self._network, index), index)

    def sensitivity(self, index: int, side: Side) -> Form:
        own = _own(self._network, index)[side == "inputs"]
        size = len(self._network.blocks[index][own])
        return Form(np.zeros((len(self.frequencies), size, size)), None, None, own, own, index)

    def samples(self, points: Array, maps: list[Sampled]) -> "NetworkSamples":
        network = self._network
        fixed = network.matrices(self.frequencies, without=network.blocks)
        return NetworkSamples(points, None, maps, network, fixed)


@dataclass(frozen=True)
class NetworkSamples(Samples):
    """`fixed` has the entries of Z without the tuned subsystems."""

    network: Network
    fixed: Array

    def at(self, point: Parameters, matrix: Array | None = None) -> "NetworkEvaluation":
        return NetworkEvaluation(self, point, matrix)


class NetworkEvaluation(Evaluation):
    """Z⁻¹ changes by Z⁻¹[:, y] dG Z⁻¹[u, :]."""

    is_dense = False
    _samples: NetworkSamples

    @cached_property
    def _Z(self) -> Array:
        responses = {index: self._parts[leader].G for index, leader in self._point.leaders.items()}
        return self._samples.network.with_members(self._samples.fixed, responses)

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self._samples.network.plan, self._Z.copy())

    def _between(self, form: Form, span: slice) -> Array:
        if form.owner is None:
            assert form.right is not None
            return times(form.left, self._factors.solve(form.right, span))
        return times(
            times(form.left, self._own(form.owner, form.rows, form.columns, span)), form.right
        )

    def _own(self, index: int, rows: slice, columns: slice, which: Array | slice) -> Array:
        slots = self._samples.network.blocks[index][rows, columns]
        return self._factors.inverse[slots][:, :, which].transpose(2, 0, 1)

    def factors(self, sampled: Sampled, chosen: Array) -> tuple[Array, Array]:
        """For a map of the whole loop."""
        form, network, points = sampled.form, self._samples.network, sampled.where[chosen]
        assert form.owner is None and form.left is not None and form.right is not None
        u, y = (
            np.concatenate([signals[index] for index in self._point.places])
            for signals in (network.inputs, network.outputs)
        )
        X = self._factors.solve(form.left[chosen].mT, points, transposed=True)
        return X[:, y].mT, self._factors.solve(form.right[chosen], points)[:, u]

    def _own_factors(self, sampled: Sampled, chosen: Array, index: int) -> tuple[Array, Array]:
        form, points, (y, u) = (
            sampled.form,
            sampled.where[chosen],
            _own(self._samples.network, index),
        )
        left, right = (None if M is None else M[chosen] for M in (form.left, form.right))
        X, Y = self._own(index, form.rows, y, points), self._own(index, u, form.columns, points)
        return times(left, X), times(Y, right)

    def _slopes(self, terms: list[Term], points: Array) -> dict[int, Array]:
        places, network = self._point.places, self._samples.network
        shapes = {index: part.D.shape for index, part in self._point.parts.items()}
        total = {index: np.zeros((len(points), *shapes[index]), complex) for index in places}
        for sampled, chosen, slopes in (term for term in terms if term[0].form.owner is None):
            (X, Y), rows = self.factors(sampled, chosen), points.searchsorted(sampled.where[chosen])
            seen, driven = times(adjoint(X), slopes), adjoint(Y)
            for index, place in places.items():
                total[index][rows] += times(seen[:, place.outputs], driven[:, :, place.inputs])
        if own := [term for term in terms if term[0].form.owner is not None]:
            active, change = self._carried(own)
            for index in places:
                slots = network.blocks[index][_own(network, index)[::-1]]
                total[index][points.searchsorted(active)] += change[slots].T.conj()
        return total

    def _carried(self, terms: list[Term]) -> tuple[Array, Array]:
        """The points of these maps at the ports, and Z⁻¹ W* Z⁻¹ there, for their slopes W in Z⁻¹.

        That is the derivative of (Z - t W*)⁻¹, so two factorizations serve any number of maps.
        """
        active = np.unique(np.concatenate([each.where[chosen] for each, chosen, _ in terms]))
        network, sizes = self._samples.network, np.zeros(len(active))
        push = np.zeros((network.plan.count, len(active)), complex)
        for (_, where, form), chosen, slopes in terms:
            assert form.owner is not None
            left, right = (
                None if M is None else adjoint(M[chosen]) for M in (form.left, form.right)
            )
            W, places = times(times(left, slopes), right), active.searchsorted(where[chosen])
            slots = network.blocks[form.owner][form.columns, form.rows]
            push[slots[:, :, None], places] += W.T.conj()
            own = self._own(form.owner, form.rows, form.columns, where[chosen])
            sizes[places] += np.abs(W * own).sum(axis=(1, 2))
        step = _NUDGE / np.maximum(sizes, 1e-12)
        Z, push = self._Z[:, active], push * step
        both = Factors(network.plan, np.hstack([Z - push, Z + push])).inverse
        return active, (both[:, : len(active)] - both[:, len(active) :]) / (2 * step)


def _own(network: Network, index: int) -> tuple[slice, slice]:
    """Where a subsystem's outputs and its inputs lie in its own block."""
    inputs = len(network.inputs[index])
    return slice(inputs, None), slice(inputs)

"""Balancing of Gramians that count one band of frequencies only."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lmimor.arrays import Array
from lmimor.equations.operands import triangular_factor
from lmimor.measures.error_norms import Band
from lmimor.measures.peak.level_sets import boundary_points, continuous_poles
from lmimor.methods.balancing.blockwise import SubsystemAnalysis
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders
from lmimor.reduction.starts import Builder
from lmimor.systems.balancing import GramianFactors
from lmimor.systems.triangular import TriangularModel

_NODES_PER_DECADE, _FEWEST_NODES = 24, 48
# Nodes beside a resonance, in units of its half width.
_AROUND = np.sinh(np.linspace(-4, 4, 17))
_BATCH_ENTRIES = 2**22
# Times the square of the order, what one node takes for one input or output.
_NODE_SECONDS = 8e-10


class LimitedAnalysis(Analysis):
    """Truncation, block by block, with P = ∫ R B B' R* dω / 2π over the band, and its dual.

    Here R = (iωI - A)⁻¹. The integrals are taken by quadrature, which gives factors directly. Their
    closed form would lose all digits in a band far below the model's peak.

    Assumes: a stable model or closed loop.
    Bound: none, and the result can be unstable.
    Reference: Gawronski and Juang (1990).
    """

    _optimism = 1.5

    def __init__(self, source: FactoredModel, band: Band, method: str = "balanced") -> None:
        super().__init__(source)
        self.method, self._norm = method, band
        self.factors = limited_factors(source.form, band)
        self._both = self.balanced_by(self.factors)

    def balanced_by(self, factors: GramianFactors) -> SubsystemAnalysis:
        return SubsystemAnalysis(_WithFactors(self._source, factors))

    def _values(self) -> Sequence[Array]:
        return self._both._values()

    def _predicted(self, values: Array) -> Array:
        return values

    def _lower_bound(self, order: int) -> None:
        return None

    def _truncate(self, orders: Orders) -> Candidate:
        both = self._both
        result = (
            both.residualized(orders)
            if self.method == "singular-perturbation"
            else both._truncate(orders)
        )
        if not (result.stable or self._source.model.structured):
            result = result.noting("The reduced model is unstable. refine=True seeks a stable one.")
        return replace(result, method=self.method).in_norm(self._norm, self._source.model.model)


def limited(method: str, source: FactoredModel, band: Band, build: Builder) -> Analysis:
    """The `limited` trait of a `Method` of this name."""
    return LimitedAnalysis(source, band, method)


class _WithFactors(FactoredModel):
    """A model that is to be balanced by other Gramians than its ordinary ones."""

    def __init__(self, source: FactoredModel, factors: GramianFactors) -> None:
        super().__init__(source.model, source.gramians)
        self._factors = factors

    @cached_property
    def factors(self) -> GramianFactors:
        return self._factors

    def lower_bound(self, order: int) -> None:
        return None


def limited_factors(form: TriangularModel, band: Band) -> GramianFactors:
    G = form.system
    if not (G.order and G.D.size):
        return GramianFactors.of(form)
    nodes = _nodes(continuous_poles(form.poles, G.is_discrete), *band.ends)
    steps = np.diff(2 * np.arctan(nodes) if G.is_discrete else nodes)
    # The trapezoidal rule. Negative frequencies add as much again.
    weights = np.sqrt((np.append(steps, 0) + np.append(0, steps)) / (2 * np.pi))
    points = boundary_points(nodes, G.is_discrete)
    dual = TriangularModel(
        G.replace(A=G.A.T, B=G.C.T, C=G.B.T, D=G.D.T, input_names=None, output_names=None)
    )
    Lp, Lq = _factor(form, points, weights), _factor(dual, points, weights) * dual.scales[:, None]
    return GramianFactors(Lp, Lq, form.scales)


def limited_seconds(form: TriangularModel, band: Band) -> float:
    """Roughly what `limited_factors` takes."""
    G = form.system
    if not (G.order and G.D.size):
        return 0.0
    nodes = _nodes(continuous_poles(form.poles, G.is_discrete), *band.ends)
    return _NODE_SECONDS * len(nodes) * (G.n_inputs + G.n_outputs) * G.order**2


def _factor(form: TriangularModel, points: Array, weights: Array) -> Array:
    order, inputs = form.system.B.shape
    factor, step = np.zeros((order, 0)), max(1, _BATCH_ENTRIES // (order * inputs))
    for first in range(0, len(points), step):
        part = slice(first, first + step)
        states = form.schur.Z @ (form.states(points[part]) * weights[part, None]).reshape(order, -1)
        factor = triangular_factor(np.hstack([factor, states.real, states.imag]).T).T
    return factor


def _nodes(poles: Array, low: float, high: float) -> Array:
    sizes = np.abs(poles)
    first = low or min(sizes.min(), high) / 100
    last = high if np.isfinite(high) else max(sizes.max(), low) * 1000
    count = max(_FEWEST_NODES, int(_NODES_PER_DECADE * np.log10(last / first)))
    resonant = poles[poles.imag > 3 * np.abs(poles.real)]
    around = (resonant.imag + np.outer(_AROUND, resonant.real)).ravel()
    inside = around[(around > first) & (around < last)]
    return np.unique(np.concatenate([[low], np.geomspace(first, last, count), inside]))

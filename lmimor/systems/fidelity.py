"""How well another form of a model holds its response."""

import numpy as np

from lmimor.arrays import EPS, Array, largest_entry
from lmimor.systems.probes import Probes, response
from lmimor.systems.realization import well_scaled
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

# A form that misses by less than this share is as good as any other.
FAITHFUL = 1e-10
# A computation may err by this many times what the rounding of the model's entries does.
_ROUNDINGS = 100
_BLURRED = 1e-4


class Reference:
    """A model's response at points across its poles.

    Attributes:
        origin: s = 0, or z = 1. Fast sampling crowds the poles there.
        centred: The model in the variable s - origin, with scaled states.
        poles: Those of `centred`.
        values, noise: The response at `points`, and how far rounding the entries may move it.
        blur: The ratio of the two.
    """

    def __init__(self, system: System) -> None:
        self.origin, identity = float(system.is_discrete), np.eye(system.order)
        self.centred = G = well_scaled(system.replace(A=system.A - self.origin * identity, dt=0))
        self.poles = np.linalg.eigvals(G.A)
        # Rounding moves an integrator a little, and nothing can be told that near to it.
        sizes = np.abs(self.poles)
        probed = np.where(sizes > 8 * EPS * sizes.max(initial=0.0), self.poles, 0.0)
        # It scatters a chain of them further, and only the size of A tells where that shows.
        probed = np.append(probed, -min(largest_entry(G.A), 0.5 if self.origin else np.inf))
        self._probes = Probes.around(probed + self.origin, system.is_discrete)
        self.points = self._probes.points
        offsets = self.points - self.origin
        self.values = response(G, offsets)
        with np.errstate(all="ignore"):
            states, costates = (
                TriangularModel(System(A, B, identity)).transfer(offsets, refined=False)
                for A, B in ((G.A, G.B), (G.A.T, G.C.T))
            )
        driven, seen = np.abs(states), np.abs(costates).swapaxes(1, 2)
        entries = np.abs(G.A + self.origin * identity)
        terms = seen @ (entries @ driven + np.abs(G.B)) + np.abs(G.C) @ driven + np.abs(G.D)
        self.noise = np.nan_to_num(EPS * terms, nan=np.inf)
        with np.errstate(all="ignore"):
            # Where the refinement of `values` diverges, they are far too large.
            sizes = np.minimum(np.abs(self.values), np.abs(G.C @ states + G.D))
            self.blur = np.nan_to_num(self.noise / sizes, nan=np.inf)

    def cancellation(self, model: System) -> float:
        """How far the terms of a centred model's output exceed the response on their time scale."""
        form = TriangularModel(System(model.A, model.B, np.eye(model.order)))
        with np.errstate(all="ignore"):
            terms = np.abs(model.C) @ np.abs(form.transfer(self.points - self.origin))
            peaks = self._probes.peaks(np.abs(self.values).max(axis=(1, 2)))
            return float(np.nan_to_num(terms.max(axis=(1, 2)) / peaks).max())

    def miss(self, values: Array | float) -> float:
        """The largest relative error of these values, beyond what rounding explains.

        Far below a channel's typical gain, as in a roll-off, errors count less.
        """
        # Among poles that rounding has scattered, the first-order `noise` means nothing.
        blur = self.blur.min(axis=(1, 2), keepdims=True)
        known = np.isfinite(self.values) & (blur <= max(_BLURRED, _ROUNDINGS * blur.min()))
        sizes = np.where(known, np.abs(self.values), 0.0)
        typical = np.median(sizes, axis=0)
        sizes = sizes + 1e-4 * typical + 1e-8 * typical.max()
        with np.errstate(all="ignore"):
            excess = np.maximum(np.abs(values - self.values) - _ROUNDINGS * self.noise, 0.0)
            shares = np.where(known & (excess != 0), excess / sizes, 0.0)
        return float(np.nan_to_num(shares, nan=np.inf).max(initial=0.0))

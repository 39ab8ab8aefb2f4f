"""A loop without its hidden modes, which still has a subsystem for each of the user's.

Each subsystem gives up the states x₁ that move with the modes, such as a machine's angle. Its
*core* is what is left, and has the drive r of those states as further outputs:

    x₁' = Λ x₁ + r,    y = Y x₁ + the core's part,    the core's input = u - U x₁.

One more subsystem holds all the x₁, less their common motion. The modes never enter a core, so any
other cores give a loop that has the same hidden modes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lmimor.arrays import EPS, Array, block_diagonal, dense, is_sparse, largest_entry, slices
from lmimor.errors import InputError
from lmimor.models.hidden_modes import ROUNDING, Modes, Remainder, pinning
from lmimor.models.interconnection import Interconnection
from lmimor.systems.realization import standard_form
from lmimor.systems.system import System

# An entry below this share of the terms that make it up is zero.
_ZERO = 64 * EPS
# An equation that fails by this share of its terms does not hold.
_FAILS = 1e-9
# An output serves as a state if the modes make up this share of it.
_PLAINLY_SHOWN = 1e-4


class Share(NamedTuple):
    """One subsystem's part in the modes. Its x₁ is W x, and x = V x₁ along them.

    The outputs of `core` are the `kept` entries of [r; y]. The others are always zero. Unless it
    `needs_input`, U is rounding, and the subsystem has these poles on its own.
    """

    core: System
    kept: Array
    dynamics: Array
    U: Array
    Y: Array
    V: Array
    W: Array
    needs_input: bool = False

    @property
    def spread(self) -> tuple[Array, Array]:
        """r and the core's part of y, from the core's outputs."""
        both = np.eye(len(self.kept))[:, self.kept]
        return both[: len(self.W)], both[len(self.W) :]

    def is_like(self, other: "Share") -> bool:
        """Whether either core can take the other's place."""
        pairs = [(self.Y, other.Y), *[(self.U, other.U)] * (self.needs_input or other.needs_input)]
        return np.array_equal(self.kept, other.kept) and all(
            X.shape == Z.shape and largest_entry(X - Z) <= _FAILS * largest_entry(X)
            for X, Z in pairs
        )

    def joined(self, core: System, own: System) -> System:
        """The subsystem `own` with another core."""
        G, (r, y) = standard_form(core), self.spread
        B, D = np.vstack([r @ G.D, G.B]), y @ G.D
        first = np.vstack([self.dynamics, np.zeros((G.order, len(self.W)))]) - B @ self.U
        A = np.hstack([first, np.vstack([r @ G.C, G.A])])
        return own.replace(A=A, B=B, C=np.hstack([self.Y - D @ self.U, y @ G.C]), D=D, E=None)


class Cores(NamedTuple):
    """`loop` is `given` without its unseen `modes`, or if `is_dual` without its unreached ones."""

    given: Interconnection
    loop: Interconnection
    shares: list[Share]
    modes: Modes
    is_dual: bool

    @classmethod
    def of(cls, given: Interconnection, is_dual: bool) -> "Cores | None":
        """None if there are no such modes, or if they pass a subsystem without moving it."""
        loop = given.replace(subsystems=[_named(_dense(part)) for part in given.subsystems])
        loop = _transposed(loop) if is_dual else loop
        whole = Remainder.of(loop)
        if not (modes := whole.unseen()[0]):
            return None
        V = _span(modes, whole.scales)
        if (shares := _shares(loop, V, whole.scales)) is None:
            return None
        spans = zip(shares, slices(loop.orders), strict=True)
        common = np.vstack([share.W @ V[span] for share, span in spans])
        if len(common) < V.shape[1]:
            return None
        rewired = _rewired(loop, shares, common)
        return cls(given, _transposed(rewired) if is_dual else rewired, shares, modes, is_dual)

    @property
    def counts(self) -> list[int]:
        """How many states each subsystem has given up."""
        return [len(share.W) for share in self.shares]

    def joined(self, reduced: Interconnection) -> Interconnection:
        """The given loop with the cores of `reduced`. A core that is whole changes nothing."""
        parts = list(self.given.subsystems)
        for index, (share, core) in enumerate(zip(self.shares, reduced.subsystems, strict=False)):
            if core.order == share.core.order:
                continue
            if self.is_dual:
                parts[index] = _dual(share.joined(_dual(core), _dual(_dense(parts[index]))))
            else:
                parts[index] = share.joined(core, parts[index])
        return self.given.replace(subsystems=parts)


def with_cores_of(reduced: Interconnection, full: Interconnection) -> Interconnection:
    """The loop `full` without its hidden modes, with the cores of one of its reductions."""
    for is_dual in (False, True):
        if (own := Cores.of(full, is_dual)) is None:
            continue
        other = Cores.of(reduced, is_dual)
        if other is None or not all(map(Share.is_like, own.shares, other.shares)):
            raise InputError(
                "The subsystems of the reduced loop do not carry the hidden modes as those of the "
                "original do. Start from a result of lmimor.reduce, which keeps those modes."
            )
        full = own.loop
        reduced = full.replace(subsystems=[*other.loop.subsystems[:-1], full.subsystems[-1]])
    return reduced


def _span(modes: Modes, scales: Array) -> Array:
    """The vectors of all modes in the loop's own states, of size 1 in scaled states."""
    left, columns = np.arange(len(scales)), []
    for mode in modes:
        columns.append(np.zeros((len(scales), len(mode.pinned))))
        columns[-1][left] = mode.vectors * scales[left[mode.pinned]]
        left = left[mode.rest]
    return _cleaned(np.hstack(columns), scales[:, None])


def _shares(loop: Interconnection, V: Array, scales: Array) -> list[Share] | None:
    K = dense(loop.coupling)
    opened = Interconnection(loop.subsystems, K, np.zeros((len(K), 0)), np.eye(K.shape[1]))
    C = dense(opened.closed_loop().C)
    sizes = (np.abs(K) @ (np.abs(C) @ scales))[:, None]
    U = K @ (C @ V)
    U[np.abs(U) <= ROUNDING / 8 * sizes] = 0
    inputs = slices([part.n_inputs for part in loop.subsystems])
    shares, known = [], dict[tuple[object, ...], list[Share]]()
    for part, x, u in zip(loop.subsystems, slices(loop.orders), inputs, strict=True):
        key = tuple((X.shape, (X + 0.0).tobytes()) for X in (part.A, part.B, part.C, part.D))
        motion = _Motion(part, V[x], U[u], scales[x, None], sizes[u])
        # Identical subsystems that move alike get the very same core, and so remain twins.
        share = next((each for each in known.get(key, ()) if motion.fits(each, ROUNDING / 8)), None)
        if share is None:
            if (share := motion.share()) is None:
                return None
            known.setdefault(key, []).append(share)
        shares.append(share)
    return shares


class _Motion(NamedTuple):
    """A subsystem's states V and inputs U along the modes, and the sizes of both."""

    part: System
    V: Array
    U: Array
    scales: Array
    input_sizes: Array

    def fits(self, share: Share, tolerance: float) -> bool:
        x1 = share.W @ self.V
        gaps = (self.V - share.V @ x1, self.scales), (self.U - share.U @ x1, self.input_sizes)
        return not self.part.order or all(np.all(np.abs(X) <= tolerance * s) for X, s in gaps)

    def share(self) -> Share | None:
        """With the fewest states that carry the modes."""
        directions = la.svd(self.V / self.scales)[2].T if self.part.order else np.zeros((0, 0))
        for tolerance in (ROUNDING / 8, _FAILS):
            for rank in range(min(self.V.shape) + 1):
                share = self._along(directions[:, :rank]) if rank else self._at_rest()
                if share is not None and self.fits(share, tolerance):
                    return share
        return None

    def _at_rest(self) -> Share:
        G = self.part
        none, U, Y, V = (np.zeros((size, 0)) for size in (0, G.n_inputs, G.n_outputs, G.order))
        return Share(G, np.ones(G.n_outputs, bool), none, U, Y, V, V.T)

    def _along(self, directions: Array) -> Share | None:
        G, V, U = self.part, self.V @ directions, self.U @ directions
        W, names = self._coordinates(V)
        if len(W) < V.shape[1]:
            return None
        V, U = (np.linalg.solve((W @ V).T, X.T).T for X in (V, U))
        sizes = self.scales * np.abs(V / self.scales).max(axis=0)
        V, point = _cleaned(V, sizes), np.eye(len(W)) * G.is_discrete
        moved, terms = G.A @ V + G.B @ U, np.abs(G.A) @ sizes + np.abs(G.B) @ np.abs(U)
        dynamics = point + _cleaned(W @ moved - point, np.abs(W) @ terms)
        if np.any(np.abs(moved - V @ dynamics) > _FAILS * (terms + sizes @ np.abs(dynamics))):
            return None
        pinned, rest, X = pinning(V / self.scales)
        unit, X = np.eye(G.order), X * self.scales[rest] / self.scales[pinned].T
        left, right = unit[rest] - X @ unit[pinned], unit[:, rest] - V @ W[:, rest]
        spread = unit[:, rest] + np.abs(V) @ np.abs(W[:, rest])
        C = np.vstack([W @ G.A, G.C]) @ right
        C = _cleaned(C, np.vstack([np.abs(W) @ np.abs(G.A), np.abs(G.C)]) @ spread)
        D = np.vstack([_cleaned(W @ G.B, np.abs(W) @ np.abs(G.B)), G.D])
        Y, kept = G.C @ V + G.D @ U, np.abs(np.hstack([C, D])).sum(axis=1) > 0
        Y = _cleaned(Y, np.abs(G.C) @ sizes)
        moving = map(np.any, np.abs(Y) > _FAILS * np.abs(G.C) @ sizes)
        pairs = zip(G.output_names or (), moving, strict=True)
        names += [f"{name} less the hidden modes" if moves else name for name, moves in pairs]
        shown = [name for name, is_kept in zip(names, kept, strict=True) if is_kept]
        A, B = left @ G.A @ right, left @ G.B
        core = System(A, B, C[kept], D[kept], dt=G.dt, name=G.name, output_names=shown)
        needs_input = bool(np.any(np.abs(self.U) > _FAILS * self.input_sizes))
        return Share(core, kept, dynamics, U, Y, V, W, needs_input)

    def _coordinates(self, V: Array) -> tuple[Array, list[str]]:
        """W, and names for r. Outputs come first, so that r is the rate of a signal of the user."""
        G, basis = self.part, np.linalg.qr(V / self.scales)[0]
        rates = G.C @ (G.A - np.eye(G.order) * G.is_discrete)
        rows, names = np.vstack([G.C, rates, np.eye(G.order)]), G.output_names or ()
        labels = [f"{prefix}{name}" for prefix in ("", "rate of ") for name in names]
        labels += [f"state {index}" for index in range(G.order)]
        chosen = []
        for index, row in enumerate(rows * self.scales.T):
            if la.norm(seen := row @ basis) > _PLAINLY_SHOWN * la.norm(row):
                chosen.append(index)
                if not (basis := basis @ la.null_space(seen[None])).size:
                    break
        return rows[chosen], [f"rate of {labels[index]}" for index in chosen]


def _rewired(loop: Interconnection, shares: Sequence[Share], common: Array) -> Interconnection:
    """The cores, and last the x₁ of all subsystems, which the modes move by `common`."""
    sizes = np.abs(common).max(axis=1, keepdims=True)
    pinned, rest, X = pinning(common / sizes)
    unit = np.eye(len(common))
    relative, lift = unit[rest] - (X * sizes[rest] / sizes[pinned].T) @ unit[pinned], unit[:, rest]
    dynamics, U, Y = (
        block_diagonal([getattr(share, name) for share in shares]) @ lift
        for name in ("dynamics", "U", "Y")
    )
    r, y = map(block_diagonal, zip(*(share.spread for share in shares), strict=True))
    count, y = len(rest), np.hstack([y, Y])
    K, H, F = map(dense, (loop.coupling, loop.inputs, loop.outputs))
    u = K @ y - np.pad(U, ((0, 0), (r.shape[1], 0)))
    K = np.vstack([u, np.pad(relative @ r, ((0, 0), (0, count)))])
    unit = np.eye(count)
    motion = System(relative @ dynamics, unit, unit, 0 * unit, dt=loop.dt, name="relative motion")
    cores = [
        share.core.replace(name=own.name, input_names=own.input_names)
        for share, own in zip(shares, loop.subsystems, strict=True)
    ]
    return loop.replace(
        subsystems=[*cores, motion],
        coupling=sp.csr_array(K) if is_sparse(loop.coupling) else K,
        inputs=np.pad(H, ((0, count), (0, 0))),
        outputs=F @ y,
    )


def _named(part: System) -> System:
    """Margins at a core's ports must say which of the user's signals they belong to."""
    inputs = part.input_names or [f"input {index}" for index in range(part.n_inputs)]
    outputs = part.output_names or [f"output {index}" for index in range(part.n_outputs)]
    return part.replace(input_names=inputs, output_names=outputs)


def _cleaned(values: Array, terms: Array) -> Array:
    return np.where(np.abs(values) <= _ZERO * terms, 0.0, values)


def _dense(part: System) -> System:
    G = standard_form(part)
    return G.replace(A=dense(G.A), B=dense(G.B), C=dense(G.C))


def _dual(G: System) -> System:
    G, inputs, outputs = standard_form(G), G.output_names, G.input_names
    return G.replace(A=G.A.T, B=G.C.T, C=G.B.T, D=G.D.T, input_names=inputs, output_names=outputs)


def _transposed(loop: Interconnection) -> Interconnection:
    return Interconnection(
        map(_dual, loop.subsystems),
        loop.coupling.T,
        loop.outputs.T,
        loop.inputs.T,
        None if loop.direct is None else loop.direct.T,
        input_names=loop.output_names,
        output_names=loop.input_names,
    )

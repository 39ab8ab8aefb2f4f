"""Seeded models of awkward kinds, each with a call of `reduce` that suits it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.random import Generator as Random
from scipy import signal

import lmimor
from experiments.soundness.exact import ONE, S, Transfer, exact, peak, polynomials
from lmimor.models.interconnection import Model

PLAIN = ("MIMO", "badly scaled", "lightly damped", "stiff", "non-minimal", "feedthrough")
LARGE = "stiff, 120 to 300 states"


@dataclass(frozen=True)
class Case:
    """The arguments of one call, and the names under which it is counted.

    Attributes:
        known: The exact transfer function of a model that is stable by construction, and too
            large to derive it from the matrices.
    """

    model: Model
    order: Any
    options: dict[str, Any] = field(default_factory=dict)
    family: str = ""
    call: str = ""
    known: Transfer | None = None

    @cached_property
    def transfer(self) -> Transfer:
        return self.known or Transfer.of(self.model)

    @property
    def is_stable(self) -> bool:
        return self.known is not None or self.transfer.is_stable


def dynamics(rng: Random, family: str, order: int, dt: int) -> np.ndarray:
    """A stable A in a random orthogonal basis."""
    if family == "lightly damped":
        frequencies = 10 ** rng.uniform(-1, 0.45 if dt else 2, order // 2)
        decays = frequencies * 10 ** rng.uniform(-4, -2, order // 2)
        modes = [[[-d, w], [-w, -d]] for d, w in zip(decays, frequencies, strict=True)]
        A = la.block_diag(*modes, -np.eye(order % 2))
    elif family == "stiff":
        A = -np.diag(10 ** (rng.uniform(-5, 1, order) if dt else rng.uniform(-3, 4, order)))
    else:
        A = rng.standard_normal((order, order))
        poles = la.eigvals(A)
        if dt:
            return A * rng.uniform(0.4, 0.98) / np.abs(poles).max()
        return A - (poles.real.max() + rng.uniform(0.05, 1)) * np.eye(order)
    Q = la.qr(rng.standard_normal((order, order)))[0]
    return Q @ (la.expm(A) if dt else A) @ Q.T


def system(rng: Random, family: str, order: int, dt: int) -> lmimor.System:
    m, p = rng.integers(2, 4, 2) if family == "MIMO" else rng.integers(1, 3, 2)
    B, C = rng.standard_normal((order, m)), rng.standard_normal((p, order))
    D = rng.standard_normal((p, m)) * (family == "feedthrough")
    if family == "non-minimal":
        # Kalman's form: unobservable states first, uncontrollable ones last.
        hidden, unreached = rng.integers(1, max(1, order // 3) + 1, 2)
        sizes = (hidden, order - hidden - unreached, unreached)
        A = la.block_diag(*(dynamics(rng, family, size, dt) for size in sizes))
        A[:hidden, hidden:] = rng.standard_normal((hidden, order - hidden))
        B[-unreached:], C[:, :hidden] = 0, 0
        Q = la.qr(rng.standard_normal((order, order)))[0] if rng.random() < 0.5 else np.eye(order)
        A, B, C = Q @ A @ Q.T, Q @ B, C @ Q.T
    else:
        A = dynamics(rng, family, order, dt)
    if family == "badly scaled":
        units = 10 ** rng.uniform(-6, 6, order)
        speed = 1 if dt else 10 ** rng.uniform(-5, 5)
        A = speed * A * units[:, None] / units
        B = speed * B * units[:, None] * 10 ** rng.uniform(-6, 6, m)
        C = C / units * 10 ** rng.uniform(-6, 6, (p, 1))
    return lmimor.System(A, B, C, D, dt=dt)


def gain(G: Transfer) -> float:
    return peak(G.gain, G.poles)


def network(rng: Random, kinds: Sequence[str], dt: int) -> lmimor.Interconnection:
    """Two or three subsystems of unit gain, coupled up to and beyond the small-gain limit."""
    count, parts = rng.integers(2, 4), []
    for _ in range(count):
        part = system(rng, rng.choice(kinds), rng.integers(3, 6 if count == 2 else 5), dt)
        parts.append(
            part.replace(C=part.C / gain(Transfer.of(part.replace(D=None))), D=0.3 * part.D)
        )
    K = rng.standard_normal(la.block_diag(*(part.D for part in parts)).T.shape)
    K *= rng.uniform(0.1, 1.5) / la.norm(K, 2)
    H, F = rng.standard_normal((len(K), 2)), rng.standard_normal((2, K.shape[1]))
    wiring = (H, F) if rng.random() < 0.5 else ()
    while not Transfer.of(loop := lmimor.Interconnection(parts, K, *wiring)).is_stable:
        K = K / 2
    return loop


def _springs(order: int) -> np.ndarray:
    return 2 * np.eye(order) - np.eye(order, k=1) - np.eye(order, k=-1)


def _orthogonal(rng: Random, order: int) -> np.ndarray:
    return la.qr(rng.standard_normal((order, order)))[0]


def _companion(zeros: Any, poles: Any, scale: float, dt: int = 0) -> lmimor.System:
    """The controllable form of `tf2ss`, which would drop small leading coefficients."""
    bottom, order = np.poly(poles).real, len(poles)
    top = np.pad(scale * np.atleast_1d(np.poly(zeros)).real, (order - len(zeros), 0))
    C = top[1:] - top[0] * bottom[1:]
    return lmimor.System(la.companion(bottom), np.eye(order)[0], C, top[0], dt=dt)


def _similar(rng: Random, G: lmimor.System, decades: float) -> lmimor.System:
    left, right = _orthogonal(rng, G.order), _orthogonal(rng, G.order)
    T = left * np.logspace(0, decades, G.order) @ right
    return G.replace(A=la.solve(T, G.A @ T), B=la.solve(T, G.B), C=G.C @ T)


def _modes(rng: Random, poles: np.ndarray) -> lmimor.System:
    B, C = rng.standard_normal((2, len(poles))) * np.sqrt(np.maximum(np.abs(poles), 1e-3))
    return lmimor.System(np.diag(poles), B, C)


def rc_ladder(rng: Random, order: int) -> lmimor.System:
    """Capacitances over twelve decades and more."""
    powers, port = rng.uniform(-13, 0, order), np.eye(order)[rng.integers(order)]
    powers = powers.round() if rng.random() < 0.5 else powers
    return lmimor.System(-_springs(order), port, port, E=np.diag(10**powers))


def pole_zero_chain(rng: Random, order: int) -> lmimor.System:
    """Real poles and zeros over twelve decades with unit DC gain: one section each, or expanded."""
    poles, zeros = -(10 ** rng.uniform(0, 13, order)), -(10 ** rng.uniform(0, 12, order - 1))
    if rng.random() < 0.5:
        poles, zeros = np.sort(poles), np.sort(zeros)[::-1][: rng.integers(order)]
        return _companion(zeros, poles, np.prod(-poles) / np.prod(-zeros))
    poles, zeros = np.sort(poles)[::-1], np.sort(zeros)[::-1]
    A, output = np.diag(poles), np.eye(order)[0]
    for k in range(1, order):
        A[k] -= poles[k] * output
        ratio = poles[k] / zeros[k - 1]
        output = ratio * output + (1 - ratio) * np.eye(order)[k]
    return lmimor.System(A, -poles[0] * np.eye(order)[0], output)


def companion_form(rng: Random, order: int) -> lmimor.System:
    """A narrow digital low-pass filter, or an analog one far from 1 rad/s."""
    dt = int(rng.random() < 0.7)
    edge = 10 ** (rng.uniform(-2.4, -0.7) if dt else rng.uniform(-4, 6))
    design = [(signal.butter,), (signal.cheby1, 1), (signal.ellip, 1, 40)][rng.integers(3)]
    return _companion(*design[0](order, *design[1:], edge, analog=not dt, output="zpk"), dt)


def fast_sampling(rng: Random, order: int) -> lmimor.System:
    G = system(rng, rng.choice(["feedthrough", "lightly damped"]), order, 0)
    step = 10 ** rng.uniform(-9, -3)
    held = la.expm(step * np.block([[G.A, G.B], [np.zeros((G.n_inputs, order + G.n_inputs))]]))
    return G.replace(A=held[:order, :order], B=held[:order, order:], dt=step)


def nearly_equal_values(rng: Random, order: int) -> lmimor.System:
    """A band-pass with its zero nearly at 0, or a balanced form with pairs of close values."""
    if rng.random() < 0.3:
        poles = np.roots([1, 10 ** rng.uniform(1, 5), 1e6])
        return _companion([rng.choice([-1, 1]) * 10 ** rng.uniform(-10, -2)], poles, 1.0)
    values = np.repeat(10 ** rng.uniform(-3, 0, order), 2)[:order]
    values *= 1 + 10 ** rng.uniform(-13, -3, order)
    signs, b = (-1.0) ** np.arange(order), 10 ** rng.uniform(-1, 1, order) * np.sqrt(values)
    same = np.outer(signs, signs)
    with np.errstate(divide="ignore"):
        A = -np.outer(b, b) / (same * values[:, None] + values)
    if rng.random() < 0.5 or not np.isfinite(A).all():
        A = -np.outer(b, b) / (values[:, None] + values)
        return lmimor.System(
            la.block_diag(A[::2, ::2], A[1::2, 1::2]),
            la.block_diag(b[::2, None], b[1::2, None]),
            la.block_diag(b[::2], b[1::2]),
        )
    return lmimor.System(A, b, signs * b)


def ill_conditioned(rng: Random, order: int) -> lmimor.System:
    return _similar(rng, system(rng, "plain", order, rng.integers(2)), rng.uniform(3, 7))


def singular_E(rng: Random, order: int) -> lmimor.System:
    """Index 1 with and without zero rows, index 2 and 3, and E at the edge of singularity."""
    kind, n, zeros = rng.integers(5), max(order, 4), np.zeros
    G, K = rc_ladder(rng, n), _springs(n)
    masses = np.diag(10 ** rng.uniform(-6, 0, n))
    if kind == 0:
        return G.replace(E=masses * (rng.permutation(n) > 0))
    if kind <= 2:  # a floating capacitor, with no stray capacitance or hardly any
        stray = 0 if kind == 1 else 2.0 ** -rng.integers(30, 53)
        masses[:2, :2] = masses[0, 0] * np.array([[1 + stray, -1], [-1, 1]])
        return G.replace(E=masses)
    tie, (b, c) = np.pad(rng.uniform(0.5, 2, (1, 2)), ((0, 0), (0, n - 2))), rng.random((2, n))
    if kind == 3:
        A = np.block([[-K, tie.T], [tie, zeros((1, 1))]])
        return lmimor.System(A, [*b, 0], [*c, 0], E=la.block_diag(masses, 0))
    n, K, tie = 3, _springs(3), tie[:, :3]
    A = np.block(
        [[0 * K, np.eye(n), 0 * tie.T], [-K, -rng.random() * K, tie.T], [tie, zeros((1, 4))]]
    )
    E = np.diag([1, 1, 1, *10 ** rng.uniform(-2, 1, n), 0])
    return lmimor.System(A, [0, 0, 0, *b[:n], 0], [*c[:n], 0, 0, 0, 0], E=E)


def unstable(rng: Random, order: int) -> lmimor.System:
    """One or two poles beyond the boundary, near it or on it, often in bad coordinates."""
    order = max(order, 4)
    poles = -(10 ** rng.uniform(-1, rng.choice([1, 6]), order))
    poles[0] = rng.choice([0, 1e-6, 1, 1, 1]) * rng.uniform(0.2, 3)
    poles[1] = rng.choice([poles[1], poles[1], -poles[0] or -1e-6, 2.0])
    G = _modes(rng, poles)
    if rng.random() < 0.3:
        G = G.replace(A=np.diag(np.exp(0.1 * poles)), dt=1)
    return _similar(rng, G, rng.uniform(0, 4)) if rng.random() < 0.6 else G


def large(rng: Random) -> tuple[lmimor.System, Transfer]:
    """An RC ladder, or modes under a Hadamard similarity, which leaves no rounding error."""
    order, decades = int(120 * 2.5 ** (rng.random() ** 3)), rng.uniform(3, 12)
    if rng.random() < 0.5:
        masses, port = 10 ** rng.uniform(-decades, 0, order), np.eye(order)[0]
        top, bottom = 0 * ONE, ONE
        for mass in masses[::-1]:
            top, bottom = bottom, (exact(mass) * S + 2) * bottom - top
        G = lmimor.System(-_springs(order), port, port, E=np.diag(masses))
        return G, Transfer(polynomials([[top]]), bottom)
    rates = np.round(10 ** rng.uniform(0, decades, order))
    b, c = np.round(4 * np.sqrt(rates) * rng.standard_normal((2, order)))
    T = la.block_diag(la.hadamard(64) / 8, np.eye(order - 64))
    top, bottom = 0 * ONE, ONE
    for rate, residue in zip(map(exact, rates), map(exact, b * c), strict=True):
        top, bottom = top * (S + rate) + residue * bottom, bottom * (S + rate)
    return lmimor.System(-T * rates @ T, T @ b, c @ T), Transfer(polynomials([[top]]), bottom)


def _plain(rng: Random, order: int) -> lmimor.System:
    return system(rng, rng.choice(PLAIN), order + 2, rng.integers(2))


def _network(rng: Random, _: int) -> lmimor.Interconnection:
    return network(rng, PLAIN if rng.random() < 0.4 else ("MIMO", "feedthrough"), rng.integers(2))


# Each family with its share of the seeds.
FAMILIES: dict[str, tuple[Callable[[Random, int], Model] | None, float]] = {
    "RC ladder": (rc_ladder, 20),
    "pole-zero chain": (pole_zero_chain, 20),
    "companion form": (companion_form, 20),
    "fast sampling": (fast_sampling, 14),
    "nearly equal values": (nearly_equal_values, 14),
    "ill-conditioned similarity": (ill_conditioned, 14),
    "singular E": (singular_E, 12),
    "unstable": (unstable, 18),
    "mild": (_plain, 13),
    "network": (_network, 4),
    LARGE: (None, 1),
}
# The calls with their shares. The slow methods have small ones.
_QUICK = {"balanced": 20, "singular-perturbation": 10, "hankel": 10, "cross-gramian": 7, "modal": 7}
_RICCATI = dict.fromkeys(("stochastic", "lqg", "hinf", "positive-real", "bounded-real"), 5)
_SLOW = {"auto": 5, "extended": 2, "generalized": 2, "weighted": 2, "krylov": 2, "irka": 1}
_TREATMENTS = {"keep": 6, "alpha": 4, "coprime": 3, "mirror": 3, "lqg": 2, "hinf": 1, "weighted": 1}
_STRUCTURED = {"subsystem": 3, "auto": 1, "extended": 1, "generalized": 1}
CALLS = tuple(_QUICK | _RICCATI | _SLOW | _TREATMENTS | _STRUCTURED)


def _drawn(rng: Random, shares: dict[str, float]) -> str:
    return str(rng.choice(list(shares), p=np.divide([*shares.values()], sum(shares.values()))))


def case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    family = _drawn(rng, {name: share for name, (_, share) in FAMILIES.items()})
    if family == LARGE:
        (model, known), call = large(rng), _drawn(rng, _QUICK)
        return Case(model, int(rng.integers(2, 13)), {"method": call}, family, call, known)
    shares = {"unstable": _TREATMENTS, "network": _STRUCTURED}.get(family)
    call = _drawn(rng, shares or _QUICK | _RICCATI | _SLOW)
    while True:  # rounding the matrices can make a model unstable
        model = FAMILIES[family][0](rng, int(rng.integers(3, 7)))
        if family != "network" and call in (*_RICCATI, "cross-gramian", "coprime", "weighted"):
            model = model.replace(B=model.B[:, :1], C=model.C[:1], D=model.D[:1, :1])
        if (G := Transfer.of(model)).is_stable != (family == "unstable"):
            break
    size = gain(G) if family != "unstable" else 1.0
    model, options = _arguments(rng, call, model, size)
    order: Any = int(rng.integers(1, max(2, G.denominator.degree())))
    if family == "unstable":
        order = max(order, 2)
    if family == "network":
        order = [int(rng.integers(1, each)) for each in model.orders]
        if rng.random() < 0.3:
            options["untouched"] = [index := int(rng.integers(len(order)))]
            order[index] = model.orders[index]
        order = sum(order) if rng.random() < 0.3 else tuple(order)
    if rng.random() < 0.15 and "certify" not in options:
        unit = 1.0 if call in ("stochastic", "lqg", "hinf") else size
        order, options["tol"] = None, unit * 10 ** rng.uniform(-4, 0)
    return Case(model, order, options, family, call)


def _arguments(rng: Random, call: str, model: Any, size: float) -> tuple[Model, dict[str, Any]]:
    """The options of a call, and the model changed to meet its assumptions. `size` is its gain."""
    options: dict[str, Any] = {"method": call}
    if call in ("keep", "alpha", "coprime", "mirror"):
        methods = {"balanced": 6, "singular-perturbation": 2, "hankel": 2, "auto": 1}
        options = {"method": _drawn(rng, methods), "unstable": call}
    elif call in ("extended", "generalized"):
        options["objective"] = _drawn(rng, {"trace": 2, "tight": 1})
    elif call in ("subsystem", "krylov", "irka"):
        options["certify"] = True
    elif call == "weighted":
        pole = rng.uniform(0, 0.99) if model.dt else -(10 ** rng.uniform(-1, 4))
        weight = lmimor.System(pole, 1, abs(pole - bool(model.dt)), 0.1, dt=model.dt)
        options = {"method": "balanced", "certify": True} if rng.random() < 0.6 else {}
        sides = [["input_weight"], ["output_weight"], ["input_weight", "output_weight"]]
        options |= dict.fromkeys(sides[rng.integers(3)], weight)
    elif call == "stochastic" and rng.random() < 0.7:
        options["regularization"] = size * 10 ** rng.uniform(-3, -1)
    elif call in ("stochastic", "positive-real"):
        model = model.replace(D=model.D + size * rng.uniform(1.1, 3))
    elif call == "bounded-real":
        options["gamma"] = size * rng.uniform(1.05, 3)
    elif call in ("lqg", "hinf"):
        unit = 2.0 ** -np.round(np.log2(size))
        model = model.replace(C=unit * model.C, D=unit * model.D)
        options |= {"gamma": 10 ** rng.uniform(0.5, 3)} if call == "hinf" else {}
    return model, options

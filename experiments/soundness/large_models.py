"""Seeded models above 100 states, where a bound may be checked in floating point and not proven.

Each has one input and one output. Its subsystems are banded, and elimination without pivoting
suits them, which keeps the judge quick. A `severity` of 0 gives a benign member of a family, and
1 takes it to the limit of double precision.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.random import Generator as Random

from experiments.soundness.models import Case
from lmimor import InputError, Interconnection, System
from lmimor.models.interconnection import Model

Drawn = tuple[Model, dict[str, Any]]
# Each method, and how often it is drawn.
CALLS = {
    "balanced": 26,
    "singular-perturbation": 15,
    "hankel": 15,
    "cross-gramian": 11,
    "modal": 9,
    "generalized": 17,
    "extended": 7,
}
_LMI_CALLS = ("generalized", "extended")
_SHORT_SEARCH = {"rounds": 0, "effort": 0.3}
_ONE_BASIS = {"basis": "balanced"}
_BENIGN, _ASKS_FOR_PROOF = 0.35, 0.1


def _rod(n: int, leak: float = 0.0) -> System:
    """Heated and measured at one end. It is symmetric, so balanced truncation attains its bound."""
    A = np.eye(n, k=1) + np.eye(n, k=-1) - (2 + leak) * np.eye(n)
    return System(A, np.eye(n, 1), np.eye(1, n))


def _chain(rng: Random, n: int) -> System:
    """Masses and springs in energy coordinates, each with a loss."""
    links = np.diag(rng.uniform(0.7, 1.4, n - 1), 1)
    A = links - links.T - np.diag(rng.uniform(0.5, 1.5, n)) * 10 ** rng.uniform(-1, 0)
    return System(A, np.eye(n, 1), np.eye(1, n, rng.integers(3)))


def _sampled(rng: Random, G: System, severity: float) -> System:
    """By Euler's rule or with a zero-order hold, at a step from 0.03 down to 1e-9."""
    step, n = 0.03 * 10 ** (-7.5 * severity), G.order
    if rng.random() < 0.5:
        return System(np.eye(n) + step * G.A, step * G.B, G.C, G.D, dt=step)
    held = la.expm(step * np.block([[G.A, G.B], [np.zeros((G.n_inputs, n + G.n_inputs))]]))
    held[abs(held) < 1e-17 * step] = 0  # far below the rounding of the rest, and it keeps the band
    return System(held[:n, :n], held[:n, n:], G.C, G.D, dt=step)


def sampled_rod(rng: Random, n: int, severity: float) -> Drawn:
    return _sampled(rng, _rod(n, rng.choice([0, 0.01, 0.3])), severity), {}


def sampled_chain(rng: Random, n: int, severity: float) -> Drawn:
    return _sampled(rng, _chain(rng, n), severity), {}


def symmetric(rng: Random, n: int, severity: float) -> Drawn:
    """A rod whose conductances spread over up to ten decades."""
    links = rng.uniform(0.5, 2, n + 1) * np.logspace(0, rng.choice([-10, 10]) * severity, n + 1)
    A = np.diag(links[1:-1], 1) + np.diag(links[1:-1], -1) - np.diag(links[1:] + links[:-1])
    b = rng.standard_normal((n, 1))
    return System(A, b, b.T), {}


def nearly_integrating(rng: Random, n: int, severity: float) -> Drawn:
    G = _rod(n, 10 ** (-1 - 11 * severity))
    return G.replace(A=G.A + np.diag(np.eye(n)[0] + np.eye(n)[-1])), {}


def ill_conditioned_E(rng: Random, n: int, severity: float) -> Drawn:
    """Masses that spread over up to twelve decades, or a mass matrix that is nearly singular."""
    G = _rod(n, 0.05)
    if rng.random() < 0.5:
        return G.replace(E=np.diag(10 ** (-12 * severity * rng.random(n)))), {}
    beside = (1 - 10 ** (-0.3 - 12 * severity)) / (2 * np.cos(np.pi / (n + 1)))
    return G.replace(E=np.eye(n) + rng.choice([-1, 1]) * beside * (G.A > 0)), {}


def large_D(rng: Random, n: int, severity: float) -> Drawn:
    G = _rod(n, 0.05) if rng.random() < 0.7 else _chain(rng, n)
    return G.replace(D=rng.uniform(-1, 1) * 10 ** (14 * severity)), {}


def shifted(rng: Random, n: int, severity: float) -> Drawn:
    """An unstable rod, and an α that undoes a shift of up to 1e11."""
    G = _rod(n, rng.choice([0.01, 0.3]))
    if rng.random() < 0.6:
        alpha = rng.uniform(1, 2) * 10 ** (11 * severity)
        return G.replace(A=G.A + alpha * np.eye(n)), {"alpha": alpha}
    G, alpha = _sampled(rng, G, severity), rng.uniform(1.1, 3)
    return G.replace(A=alpha * G.A), {"alpha": alpha}


def _fed_back(rng: Random, parts: list[System], gap: float, share: float) -> Interconnection:
    """Subsystems in a row, with positive feedback around the first at this share of its limit.

    The feedback passes an algebraic loop with 1 - DK = gap. A gap of 1 stands for none.
    """
    count, first, gain = len(parts), parts[0], rng.choice([3.0, 7.0, rng.uniform(1, 9)])
    row = np.eye(count, k=1) + np.eye(count, k=-1)
    K = 10 ** rng.uniform(-4, -0.5) * (row - np.diag(row.sum(axis=0)))
    A, B, C = (la.block_diag(*(getattr(part, name) for part in parts)) for name in "ABC")
    dc_gain = (C @ la.solve(bool(first.dt) * np.eye(len(A)) - A - B @ K @ C, B))[0, 0]
    d = (1 - gap) / gain
    sensor = first.C * (1 - d * gain) / gain * share / dc_gain
    ports = np.hstack([first.B] * 2), np.vstack([sensor, first.C]), [[d, 0], [0, 0]]
    end = np.eye(count + 1, 1, -1)
    parts = [System(first.A, *ports, dt=first.dt), *parts[1:]]
    return Interconnection(parts, la.block_diag(gain, K), end, end.T)


def _closing(rng: Random, severity: float, algebraic: bool) -> tuple[float, float]:
    """The gap and the share. Where rounding outweighs 1 - share, the loop may be unstable."""
    if algebraic:
        return 0.5 * 10 ** (-13.5 * severity**0.5), 1 - 0.5 * 10 ** (-5 * severity * rng.random())
    return 1.0, 1 - 0.5 * 10 ** (-16 * severity)


def algebraic_loop(rng: Random, n: int, severity: float) -> Drawn:
    return _fed_back(rng, [_rod(n, 0.01)], *_closing(rng, severity, True)), {}


def feedback_near_limit(rng: Random, n: int, severity: float) -> Drawn:
    return _fed_back(rng, [_rod(n, 0.01)], *_closing(rng, severity, False)), {}


def network(rng: Random, n: int, severity: float) -> Drawn:
    """Many small rods, which are sampled fast, or in a loop of either kind."""
    size, kind = int(rng.integers(3, 5)), rng.choice(["sampled", "algebraic", "limit"])
    rod, closing = _rod(size, 0.1), _closing(rng, severity, kind == "algebraic")
    if kind == "sampled":
        rod, closing = _sampled(rng, rod, severity), (1.0, 0.5)
    return _fed_back(rng, [rod] * -(-n // size), *closing), {}


def sketched_network(rng: Random, n: int, severity: float) -> Drawn:
    """Above 500 states a network's Gramians are only sketched."""
    return network(rng, n + 400, severity)


# Each family, and how often it is drawn. The networks take longest.
FAMILIES: dict[str, tuple[Callable[[Random, int, float], Drawn], float]] = {
    "sampled rod": (sampled_rod, 15),
    "sampled chain": (sampled_chain, 8),
    "symmetric": (symmetric, 9),
    "nearly integrating": (nearly_integrating, 9),
    "ill-conditioned E": (ill_conditioned_E, 8),
    "large D": (large_D, 8),
    "α shift": (shifted, 9),
    "algebraic loop": (algebraic_loop, 15),
    "feedback near its limit": (feedback_near_limit, 9),
    "network": (network, 9),
    "sketched network": (sketched_network, 0.5),
}


def case(seed: int) -> Case:
    rng = np.random.default_rng([seed, 100])
    shares = np.array([share for _, share in FAMILIES.values()])
    family = str(rng.choice(list(FAMILIES), p=shares / shares.sum()))
    severity = rng.uniform(0, 0.1) if rng.random() < _BENIGN else rng.uniform(0.1, 1)
    n = 101 + int(30 * rng.random() ** 2)
    while True:
        try:
            model, options = FAMILIES[family][0](rng, n, severity)
            break
        except InputError:  # an algebraic loop that is singular to rounding is no model
            severity *= 0.95
    order: Any = int(rng.integers(1, 9))
    shares = np.array(list(CALLS.values()), float)
    if isinstance(model, Interconnection):  # only the LMIs keep a structure
        shares *= [name in _LMI_CALLS for name in CALLS]
    elif "alpha" in options:
        shares *= [name != "modal" for name in CALLS]
    call = str(rng.choice(list(CALLS), p=shares / shares.sum()))
    if family.endswith("network"):
        # With one subsystem reduced, the bound comes close enough to the error to be put to a test.
        kept = 1 + order % 2
        order = (kept, *[kept if rng.random() < 0.25 else None] * (len(model.subsystems) - 1))
        options |= {"objective": "trace"} if rng.random() < 0.2 else _SHORT_SEARCH | _ONE_BASIS
        options["pattern"] = "graph"
    elif call in _LMI_CALLS:
        options |= _SHORT_SEARCH | {"prereduce": order + 3}
    if rng.random() < _ASKS_FOR_PROOF and family != "sketched network":
        options["certify"] = True
    return Case(model, order, options | {"method": call}, family, call)

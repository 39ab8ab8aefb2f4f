"""Quick calls through every method and route, whose results a release is frozen with."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

import lmimor
from lmimor import System, examples

# What a tuned call needs today to behave as it did in the release.
TUNING_AS_RELEASED = {"guard": False, "twins": False}
LOW_PASS = System(-0.5, 1, 0.5)


def rod(n=12, leak=0.0):
    return -(2 + leak) * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)


def plain(n=8, seed=1, ports=1):
    rng = np.random.default_rng(seed)
    skew = np.triu(rng.standard_normal((n, n)), 1)
    A = skew - skew.T - np.diag(np.linspace(0.3, 3, n))
    return System(A, rng.standard_normal((n, ports)), rng.standard_normal((ports, n)))


def passive():
    G = plain()
    return System(G.A, G.B, G.B.T, 1.0)


def with_poles(*poles):
    return System(np.diag(poles), np.ones(len(poles)), np.linspace(1, 2, len(poles)))


def descriptor(last):
    G = plain(6)
    return System(G.A, G.B, G.C, E=np.diag([1, 2, 0.5, 1, 3, last]))


def stiff():
    """A companion form whose poles span eight decades, which needs better coordinates."""
    poles = -np.logspace(-4, 4, 8)
    A = np.eye(8, k=-1)
    A[0] = -np.poly(poles)[1:]
    return System(A, np.eye(8, 1), np.poly(3 * poles[1:]))


def sparse_rod(n=2001):
    A = sp.diags_array([1.0, -3.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return System(A, np.eye(n, 1), np.eye(1, n))


def kernel(n=40):
    x = np.arange(n) / n
    A = 1 / (1 + 20 * abs(x[:, None] - x)) / n - np.diag(1 + x)
    return System(A, np.ones((n, 1)), x[None] / n)


MODELS = {
    "plain": plain,
    "two ports": lambda: plain(ports=2),
    "discrete": lambda: examples.sandberg_system(6),
    "passive": passive,
    "loop": examples.four_disk,
    "discrete loop": examples.feedback_loop,
    "network": lambda: examples.thermal_network(1, 3, 3),
    "unstable": lambda: with_poles(0.5, -1.0, -2, -4, -7),
    "integrator": lambda: with_poles(0.0, -1, -2, -4, -7),
    "invertible E": lambda: descriptor(0.25),
    "singular E": lambda: descriptor(0),
    "stiff": stiff,
    "long rod": lambda: System(rod(110, 0.1), np.eye(110, 1), np.eye(1, 110)),
    "sparse rod": sparse_rod,
    "dense kernel": kernel,
}


@dataclass
class Call:
    """A call of `lmimor.reduce` on one of `MODELS`."""

    model: str
    order: object
    method: str = "auto"
    options: dict = field(default_factory=dict)

    @property
    def tuned(self):
        return self.options.get("refine", self.method == "auto")

    @property
    def name(self):
        options = [
            key if isinstance(value, System) else f"{key}={value}"
            for key, value in self.options.items()
        ]
        return ", ".join([self.model, str(self.order), self.method, *options])

    def run(self):
        options = self.options | (TUNING_AS_RELEASED if self.tuned else {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lmimor.LmimorWarning)  # the notes repeat them
            return lmimor.reduce(MODELS[self.model](), self.order, method=self.method, **options)


def call(model, order, method="auto", **options):
    return Call(model, order, method, options)


EITHER_TIME = [
    *("balanced", "singular-perturbation", "hankel", "lqg", "cross-gramian", "modal"),
    *("krylov", "generalized", "extended"),
]
NAMED = [
    *(call("plain", 4, method) for method in [*EITHER_TIME, "dominant-poles"]),
    # It never converges here, so after many iterations each processor has its own result.
    call("plain", 4, "irka", max_iterations=5),
    *(call("passive", 3, method) for method in ("stochastic", "positive-real")),
    call("plain", 3, "hinf", gamma=20),
    call("plain", 3, "bounded-real", gamma=20),
    call("loop", (None, 4), "subsystem"),
]
ROUTES = [
    *(call("discrete", 2, method) for method in EITHER_TIME),
    call("two ports", 3, "hankel"),
    call("plain", None, "balanced", tol="10%"),
    call("plain", 8, "balanced"),
    call("plain", 0, "balanced"),
    call("plain", 3, "balanced", certify=True),
    call("plain", 3, "balanced", certify=False),
    call("plain", 4, "krylov", certify=True),
    call("plain", 3, "balanced", input_weight=LOW_PASS),
    call("plain", 3, "balanced", band=(0.5, 2)),
    call("plain", (2, 2), "generalized", blocks=(4, 4)),
    call("plain", 3, "extended", objective="trace"),
    call("plain", 3, refine=False),
    call("discrete loop", (4, 2), "extended", objective="trace"),
    call("network", (1, 2, 1), "generalized"),
    call("network", 4, "subsystem"),
    call("unstable", 3, "balanced"),
    *(call("unstable", 3, "balanced", unstable=way) for way in ("alpha", "coprime", "mirror")),
    call("unstable", 2, "hankel", alpha=2),
    call("unstable", 2, "lqg"),
    call("integrator", 3, "balanced"),
    call("invertible E", 3, "balanced"),
    call("singular E", 2, "balanced"),
    call("singular E", 2, "generalized"),
    call("stiff", 4, "balanced"),
    call("long rod", 3, "balanced"),
    call("long rod", 3, "singular-perturbation"),
]
LARGE = [
    call("sparse rod", 2, "balanced"),
    call("dense kernel", 2, "balanced", engine="hierarchical"),
]
TUNED = [
    call("plain", 2),
    call("discrete", 2),
    call("loop", (None, 4)),
    call("plain", 2, input_weight=LOW_PASS),
    call("plain", 2, band=(0.5, 2)),
    call("unstable", 2),
    *(call("unstable", 2, unstable=way) for way in ("alpha", "coprime", "mirror")),
    call("singular E", 2),
    call("stiff", 3),
    call("plain", 2, "balanced", refine=True),
]
CALLS = {each.name: each for each in NAMED + ROUTES + LARGE + TUNED}


def figures(result):
    """What a result says, as plain data."""
    names = ["order", "method", "norm", "certified", "stable", "sampled", "notes"]
    fields = result.to_dict()
    return {name: fields[name] for name in names} | {
        "parts": [part.name for part in result.parts],
        "bound": result.bound,
        "lower_bound": result.lower_bound,
        "error": result.error(),
    }

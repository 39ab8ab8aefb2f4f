"""One small result for each kind of certificate."""

from functools import cache

import numpy as np
import scipy.sparse as sp

import lmimor
from lmimor.certificates.claim import Claim
from lmimor.models.partition import Partitioned
from tests.support import diagonal, random_system


def chain(dt=0, count=3):
    parts = [random_system(seed, 3, dt=dt) for seed in range(count)]
    parts = [part.replace(C=part.C / lmimor.hinf_norm(part)) for part in parts]
    coupling = sp.diags_array([0.1, -0.1], offsets=[-1, 1], shape=(count, count), format="csr")
    return lmimor.Interconnection(parts, coupling)


def descriptor():
    model, E = random_system(3, 5), sp.diags_array(np.arange(1.0, 6), format="csr")
    return model.replace(A=sp.csr_array(E @ model.A), B=E @ model.B, E=E, name="rod")


LMI = {"basis": "balanced", "rounds": 0}
CASES = {
    "plain": lambda: (random_system(0, 6, 2, 2, feedthrough=True), 2, LMI | {"prereduce": 5}),
    "discrete": lambda: (random_system(1, dt=0.1), 2, LMI),
    "generalized": lambda: (random_system(2), 2, LMI | {"method": "generalized"}),
    "trace": lambda: (random_system(2, dt=True), 2, {"objective": "trace"}),
    "descriptor": lambda: (descriptor(), 2, LMI),
    "loop": lambda: (chain(count=2), (1, 2), LMI),
    "blocks": lambda: (chain(count=2).closed_loop(), (1, 2), LMI | {"blocks": (3, 3)}),
    "untouched": lambda: (chain(count=2), (None, 1), LMI | {"prereduce": (2, 3)}),
    "untouched block": lambda: (chain(1, 2).closed_loop(), (None, 1), LMI | {"blocks": (3, 3)}),
    "network": lambda: (chain(), (1, 2, 1), LMI | {"pattern": "graph"}),
    "untouched in network": lambda: (chain(1), (1, None, 0), LMI | {"pattern": "graph"}),
    "classical": lambda: (diagonal(-1, -2), 1, {"method": "generalized"}),
    "itself": lambda: (descriptor(), 5, {}),
    "order 0": lambda: (random_system(4, 3), 0, LMI),
}


@cache
def certified(name):
    """The model and its reduction."""
    model, order, options = CASES[name]()
    return model, lmimor.reduce(model, order, **{"method": "extended", **options})


LOWPASS = lmimor.System([[-1.0]], [1.0], [1.0])


def _balanced(model, order):
    return model, lmimor.reduce(model, order, method="balanced").model


PAIRS = {
    "plain": lambda: (*_balanced(random_system(0, 4, 2, 2, feedthrough=True), 2), {}),
    "discrete": lambda: (*_balanced(random_system(1, 4, dt=0.1), 2), {}),
    "descriptor": lambda: (*_balanced(descriptor(), 2), {}),
    "loop": lambda: (chain(count=2), _balanced(chain(count=2).closed_loop(), 3)[1], {}),
    "order 0": lambda: (*_balanced(random_system(4, 3), 0), {}),
    "weighted": lambda: (*_balanced(diagonal(-1, -2, -7), 1), {"input_weight": LOWPASS}),
    "alpha": lambda: (diagonal(1, -2, -7), diagonal(1, -3), {"alpha": 2.0}),
}


@cache
def proved(name):
    """A bounded-real certificate."""
    original, reduced, options = PAIRS[name]()
    return lmimor.certify(original, reduced, **options)


def of_stable_part():
    """A Gramian certificate that stands for a model with a further pole at 1."""
    certificate, pole = certified("plain")[1].certificate, np.ones((1, 2))
    unstable = lmimor.System([[1.0]], pole, pole.T)
    models = (certificate.original.model + unstable, certificate.reduced.model + unstable)
    claim = Claim(*map(Partitioned.of, models), "linf")
    return certificate.for_substitute(claim, "the stable part")

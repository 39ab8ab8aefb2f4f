"""Each reduction method as a function with typed keyword arguments."""

from lmimor.methods.balancing.balanced import balanced, singular_perturbation
from lmimor.methods.balancing.cross_gramian import cross_gramian
from lmimor.methods.balancing.hankel import hankel
from lmimor.methods.balancing.subsystem import subsystem
from lmimor.methods.interpolation.irka import irka
from lmimor.methods.interpolation.krylov import krylov
from lmimor.methods.poles.dominant_poles import dominant_poles
from lmimor.methods.poles.modal import modal
from lmimor.methods.riccati.bounded_real import bounded_real
from lmimor.methods.riccati.lqg import hinf, lqg
from lmimor.methods.riccati.positive_real import positive_real
from lmimor.methods.riccati.stochastic import stochastic
from lmimor.methods.sandberg.extended import extended, generalized

__all__ = [
    "balanced",
    "bounded_real",
    "cross_gramian",
    "dominant_poles",
    "extended",
    "generalized",
    "hankel",
    "hinf",
    "irka",
    "krylov",
    "lqg",
    "modal",
    "positive_real",
    "singular_perturbation",
    "stochastic",
    "subsystem",
]

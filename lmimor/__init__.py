"""Model reduction with certified error bounds."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from lmimor import _moved  # noqa: F401

__version__ = "0.2.0"

__all__ = [
    "Analysis",
    "Certificate",
    "CertificateError",
    "Comparison",
    "GramianProblem",
    "ImplicitModel",
    "InfeasibleError",
    "InputError",
    "Interconnection",
    "LmimorError",
    "LmimorWarning",
    "ProblemTooLargeError",
    "Reduction",
    "SolverError",
    "Study",
    "System",
    "UnstableError",
    "analyze",
    "as_interconnection",
    "as_system",
    "balanced_realization",
    "certify",
    "compare",
    "dc_gain",
    "equations",
    "examples",
    "feedback",
    "frequency_response",
    "gramians",
    "h2_norm",
    "hankel_singular_values",
    "hinf_norm",
    "impulse_response",
    "interconnect",
    "is_stable",
    "load",
    "load_certificate",
    "methods",
    "minimal_realization",
    "on_progress",
    "parallel",
    "plotting",
    "poles",
    "reduce",
    "refine",
    "save",
    "series",
    "step_response",
    "study",
    "to_control",
    "to_pymor",
    "to_scipy",
    "verify",
]

# Each name is imported on first use, so that the command line starts without NumPy and SciPy.
_HOMES = {
    "errors": (
        "CertificateError",
        "InfeasibleError",
        "InputError",
        "LmimorError",
        "LmimorWarning",
        "ProblemTooLargeError",
        "SolverError",
        "UnstableError",
    ),
    "io": ("load", "load_certificate", "save", "verify"),
    "certificates.base": ("Certificate",),
    "reduction.analysis": ("Analysis",),
    "studies": ("Study", "study"),
    "studies.comparison": ("Comparison", "compare"),
    "methods.lmi.gramian_problem": ("GramianProblem",),
    "methods.given": ("refine",),
    "methods.dispatch": ("analyze", "reduce"),
    "reduction.certify": ("certify",),
    "reduction.result": ("Reduction",),
    "progress": ("on_progress",),
    "models.connections": ("feedback", "parallel", "series"),
    "models.control_loops": ("as_interconnection",),
    "models.export": ("to_control", "to_pymor", "to_scipy"),
    "models.implicit": ("ImplicitModel",),
    "models.interconnection": ("Interconnection", "as_system"),
    "models.realizations": ("balanced_realization", "minimal_realization"),
    "measures.norms": (
        "gramians",
        "h2_norm",
        "hankel_singular_values",
        "hinf_norm",
        "is_stable",
        "poles",
    ),
    "measures.responses": ("dc_gain", "frequency_response", "impulse_response", "step_response"),
    "systems.system": ("System",),
    "models.wiring": ("interconnect",),
}

if TYPE_CHECKING:
    from lmimor import equations, examples, methods, plotting
    from lmimor.certificates.base import Certificate
    from lmimor.errors import (
        CertificateError,
        InfeasibleError,
        InputError,
        LmimorError,
        LmimorWarning,
        ProblemTooLargeError,
        SolverError,
        UnstableError,
    )
    from lmimor.io import load, load_certificate, save, verify
    from lmimor.measures.norms import (
        gramians,
        h2_norm,
        hankel_singular_values,
        hinf_norm,
        is_stable,
        poles,
    )
    from lmimor.measures.responses import (
        dc_gain,
        frequency_response,
        impulse_response,
        step_response,
    )
    from lmimor.methods.dispatch import analyze, reduce
    from lmimor.methods.given import refine
    from lmimor.methods.lmi.gramian_problem import GramianProblem
    from lmimor.models.connections import feedback, parallel, series
    from lmimor.models.control_loops import as_interconnection
    from lmimor.models.export import to_control, to_pymor, to_scipy
    from lmimor.models.implicit import ImplicitModel
    from lmimor.models.interconnection import Interconnection, as_system
    from lmimor.models.realizations import balanced_realization, minimal_realization
    from lmimor.models.wiring import interconnect
    from lmimor.progress import on_progress
    from lmimor.reduction.analysis import Analysis
    from lmimor.reduction.certify import certify
    from lmimor.reduction.result import Reduction
    from lmimor.studies import Study, study
    from lmimor.studies.comparison import Comparison, compare
    from lmimor.systems.system import System
else:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        if name.isidentifier() and name[0] != "_" and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})

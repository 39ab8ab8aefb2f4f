"""The modules and names that pickles and programs of earlier releases use."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

# A package's modules move with it.
_MOVED = {
    # Version 0.1.0
    "lmi.certificate": "certificates.gramian",
    "lmi.proof": "certificates.gramian_check",
    "methods.comparison": "studies.comparison",
    "methods.large": "preprocessing.low_rank",
    "methods.large_lqg": "methods.riccati.lqg_low_rank",
    "methods.result": "reduction.result",
    "systems.cascade": "measures.weights",
    "systems.interconnection": "models.interconnection",
    "systems.norms": "measures.norms",
    "systems.partition": "models.partition",
    "systems.sampling": "measures.peak.sampling",
    # Version 0.2.0
    "certificates.enclosure": "certificates.error_system",
    "certificates.proof": "certificates.gramian_check",
    "equations.balls": "equations.precision.balls",
    "equations.doubled": "equations.precision.doubled",
    "equations.sparse.verified": "equations.precision.sparse",
    "measures.band": "measures.error_norms",
    "measures.careful": "measures.accurate_schur",
    "measures.conditioning": "measures.coordinates",
    "measures.distance": "measures.peak.distance",
    "measures.numerical_order": "measures.peak.numerical_order",
    "measures.peak_bisection": "measures.peak.bisection",
    "measures.peak_search": "measures.peak.search",
    "measures.rebalancing": "measures.error_balancing",
    "measures.sampling": "measures.peak.sampling",
    "methods.dispatch": "api",
    "methods.lmi": "methods.sandberg",
    "models.elimination": "models.exact_elimination",
    "models.enclosure": "models.ball_system",
    "reduction.certify": "proving.certify",
    "reduction.conclusion": "legacy.results",
    "reduction.normalizing": "proving.coprime",
    "reduction.pipeline": "legacy.results",
    "reduction.route": "preprocessing.route",
    "reduction.source": "reduction.factorizations",
    "reduction.sparse": "proving.sparse",
    "reduction.storage": "proving.bounded_real",
    "reduction.substitution": "preprocessing.substitution",
    "reduction.unstable": "preprocessing.unstable",
    "reduction.vouching": "proving.first_order",
    "reduction.wrappers": "preprocessing",
    "refinement.analysis": "legacy.results",
    "refinement.landscape": "legacy.results",
    "systems.behaviour": "systems.algebra",
}
_RENAMED = {
    "Certificate": "GramianCertificate",
    "Enclosure": "BallSystem",
    "Ladder": "StateRanking",
    "Proof": "CheckedGramians",
    "Source": "FactoredModel",
}


class MovedModules:
    """The last finder of `sys.meta_path`. It serves an old module from its successor."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        new = _successor(name)
        if new is None or find_spec(new) is None:
            return None
        return ModuleSpec(name, self, origin=new, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None and module.__spec__.origin is not None
        vars(module)["__getattr__"] = partial(_lookup, import_module(module.__spec__.origin))


def _successor(name: str) -> str | None:
    if not name.startswith("lmimor."):
        return None
    old = name.removeprefix("lmimor.")
    if old in _MOVED:
        return f"lmimor.{_MOVED[old]}"
    package, _, module = old.rpartition(".")
    return f"lmimor.{_MOVED[package]}.{module}" if package in _MOVED else None


def _lookup(successor: ModuleType, name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    renamed = _RENAMED.get(name, name)
    return getattr(successor, renamed if hasattr(successor, renamed) else name)


def removed(*names: str) -> Callable[[str], object]:
    """The `__getattr__` of a module that has lost these names, which old pickles hold."""

    def lookup(name: str) -> object:
        if name not in names:
            raise AttributeError(name)
        return getattr(import_module("lmimor.legacy.results"), name)

    return lookup


sys.meta_path.append(MovedModules())

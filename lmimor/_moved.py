"""The modules that results pickled by version 0.1.0 name, under those names."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "lmimor.lmi.certificate": "lmimor.certificates.gramian",
    "lmimor.lmi.proof": "lmimor.certificates.proof",
    "lmimor.methods.comparison": "lmimor.studies.comparison",
    "lmimor.methods.large": "lmimor.reduction.wrappers.low_rank",
    "lmimor.methods.large_lqg": "lmimor.methods.riccati.lqg_low_rank",
    "lmimor.methods.result": "lmimor.reduction.result",
    "lmimor.systems.cascade": "lmimor.measures.weights",
    "lmimor.systems.interconnection": "lmimor.models.interconnection",
    "lmimor.systems.norms": "lmimor.measures.norms",
    "lmimor.systems.partition": "lmimor.models.partition",
    "lmimor.systems.sampling": "lmimor.measures.sampling",
}


class MovedModules:
    """The last finder of `sys.meta_path`. It fills an old module with its successor's names."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(_MOVED[module.__name__]))
        vars(module).update({name: names[name] for name in names if not name.startswith("__")})
        if "GramianCertificate" in names:
            vars(module)["Certificate"] = names["GramianCertificate"]


sys.meta_path.append(MovedModules())

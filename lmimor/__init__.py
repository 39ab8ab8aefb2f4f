"""Model reduction with certified error bounds."""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec

import lazy_loader as _lazy_loader

from lmimor import legacy as _legacy  # noqa: F401

__version__ = "0.4.0"

# Each name of `__init__.pyi` is imported on first use, so the command line starts without NumPy.
_public, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name in __all__:
        return _public(name)
    if name.isidentifier() and name[0] != "_" and _find_spec(f"{__name__}.{name}"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

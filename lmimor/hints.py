"""What a user may have meant by a name that is misspelt, or that comes from another tool."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

_BALANCED, _RESIDUALIZED = 'method="balanced"', 'method="singular-perturbation"'
_EITHER = f"{_BALANCED} to truncate, or {_RESIDUALIZED} to match the DC gain"
# Names in MATLAB, python-control and pyMOR, without capitals and separators.
_EQUIVALENTS = {
    ("truncate", "balancmr", "schurmr", "bt", "btreductor", "balancedtruncation"): _BALANCED,
    ("matchdc", "residualize", "spa"): _RESIDUALIZED,
    ("balred", "balancedreduction", "modred", "modelreduction"): _EITHER,
    ("stateelimmethod", "stateprojection"): _EITHER,
    ("hankelmr", "hna"): 'method="hankel"',
    ("bstmr", "bst", "errorbound"): 'method="stochastic"',
    ("ncfmr", "ncf", "lqgbt", "lqgbtreductor"): 'method="lqg"',
    ("prbt", "prbtreductor"): 'method="positive-real"',
    ("brbt", "brbtreductor"): 'method="bounded-real"',
    ("irkareductor",): 'method="irka"',
    ("modreal", "modalsep", "freqsep", "mtreductor"): 'method="modal"',
    ("maxerror", "atol", "tolerance"): "tol=",
    ("rtol", "reltol"): 'a percentage, such as tol="1%"',
    ("weight", "weights"): "input_weight= or output_weight=",
    ("freqintervals", "freqrange"): "band=",
    ("offset",): "boundary=",
}


def nearest(given: object, known: Iterable[str]) -> str:
    """The sentence " Did you mean 'name'?", or nothing if no other name is close."""
    names = {_bare(name): name for name in sorted(known)}
    if not isinstance(given, str) or given in names.values():
        return ""
    bare = _bare(given)
    close = get_close_matches(bare, names, 1, 0.65)
    close = close or [name for name in names if len(bare) > 2 and name.startswith(bare)]
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def meant(given: object, known: Iterable[str]) -> str:
    """For a method or an option: the equivalent of another tool's name, or the nearest name."""
    for names, equivalent in _EQUIVALENTS.items():
        if isinstance(given, str) and _bare(given) in names:
            return f" Its equivalent here is {equivalent}."
    return nearest(given, known)


def _bare(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())

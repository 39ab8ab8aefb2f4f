"""Which of a file's variables make up the model: found by their names, without loading any.

A variable inside a struct has a dotted path. The variables with one prefix form a scope.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from lmimor.errors import InputError

FIRST_ORDER = ("A", "B", "C", "D", "E")
SECOND_ORDER = ("M", "D", "E", "K", "B", "C", "Cp", "Cv")
PACKED = ("ABCD", "nx", "xuyName", "Aclass")
_ONLY_SECOND_ORDER = {"M", "K", "Cp", "Cv"}
_MAPPABLE = (*FIRST_ORDER, "M", "K", "Cp", "Cv", "ABCD", "dt", "Ts")
_LISTED_VARIABLES = 20
# The field in which a reader leaves its remarks on the model of a scope.
NOTES = "(notes)"


@dataclass(frozen=True)
class Selection:
    """The model's scope, and the variable that holds each of its matrices.

    The matrices in `doubtful` were found by a likeness of names, and count only if they fit.
    """

    scope: str
    found: dict[str, str]
    doubtful: frozenset[str] = frozenset()


def leads(variables: Collection[str], names: Mapping[str, str]) -> dict[str, str]:
    """The `candidates` that the user's names leave, and at least one."""
    given = {name for name, stored in names.items() if stored}
    lead = "ABCD" if "ABCD" in given else "M" if _ONLY_SECOND_ORDER & given else "A"
    lead = "M" if lead == "A" and names.get("A") == "" else lead
    if lead in given:
        return {_resolved(variables, names[lead], "", lead): lead}
    if lead == "M":
        models = {path: lead for path in variables if path == f"{_scope(path)}M"}
    else:
        models = candidates(variables, names)
    # A name with a path, such as plant.B2, points to its own struct.
    pointed = {_scope(stored) for stored in names.values()} - {""}
    models = {path: kind for path, kind in models.items() if _scope(path) in pointed} or models
    # Without a whole model, go on with the nearest thing, so that the error names what is absent.
    nearest = "M" if "M" in variables and "K" in variables and "A" not in variables else lead
    return models or {nearest: nearest}


def select(
    variables: Collection[str], names: Mapping[str, str], first: str, lead: str, notes: list[str]
) -> Selection:
    """The variables of the model whose matrix `lead` is the variable `first`."""
    scope = _scope(first)
    mapped = {name: _resolved(variables, path, scope, name) for name, path in names.items() if path}
    form = {"A": FIRST_ORDER, "M": SECOND_ORDER, "ABCD": PACKED}[lead]

    def free(path: str) -> bool:
        return path in variables and path not in mapped.values()

    found: dict[str, str] = {}
    doubtful = set()
    for name in form:
        if name in names:
            found |= {name: mapped[name]} if name in mapped else {}
            continue
        exact, small = scope + name, scope + name.lower()
        # Af, Bf and Cf lead to Df. Af alone does so only if there is no plain D.
        alike = {key: list(filter(free, _alike(key, path, name))) for key, path in mapped.items()}
        sibling = next(iter(alike.get(lead, ())), None)
        if sibling and (not free(exact) or sum(sibling in paths for paths in alike.values()) > 1):
            found[name] = sibling
            doubtful.add(name)
        elif free(exact):
            found[name] = exact
        elif free(small) and lead == "A":
            if name not in "DE" or found.get("A") == f"{scope}a":
                found[name] = small
            elif found.get("B") == f"{scope}b" and found.get("C", f"{scope}c") == f"{scope}c":
                found[name] = small
                doubtful.add(name)
            else:
                # Beside A, B and C, a d or an e is more often a length or an error than a matrix.
                notes.append(f"The variable {small} is ignored: name it {name} to use it.")
    timing = () if {"dt", "Ts"} & set(names) else ("dt", "Ts")
    for name in (*form, *timing):
        for path in filter(free, () if name in names else siblings(mapped, name)):
            if path not in found.values():
                notes.append(
                    f"The variable {path} is ignored. To use it, map {name} to it in names."
                )
    guessed = [path for name, path in found.items() if name not in mapped]
    renamed = lead in mapped and mapped[lead] not in (scope + lead, scope + lead.lower())
    mixed_case = lead == "A" and len({path[-1].isupper() for path in guessed}) > 1
    if mixed_case or (renamed and guessed):
        notes.append(f"The model is read from the variables {', '.join(found.values())}.")
    if unused := set(mapped) - {*found, "dt", "Ts"}:
        raise InputError(f"A packed ABCD has no separate {min(unused)}. Leave it out of names.")
    # A missing B is reported later, so that a complex A is named as the cause first.
    for name in {"A": ("A",), "M": ("M", "K", "B"), "ABCD": ("nx",)}[lead]:
        if name not in found:
            raise missing(variables, name)
    found |= {name: mapped[name] for name in ("dt", "Ts") if name in mapped}
    return Selection(scope, found, frozenset(doubtful))


def siblings(mapped: Mapping[str, str], name: str) -> list[str]:
    """What the matrix `name` would be called in the style of the user's other names."""
    paths = [path for key, stored in mapped.items() for path in _alike(key, stored, name)]
    B, C = (mapped.get(key, "").rpartition(".")[2] for key in "BC")
    if name == "D" and B.startswith("B") and C.startswith("C") and B[1:] and C[1:]:
        # The block from B2 to C1 is D12.
        paths.append(f"{_scope(mapped['C'])}D{C[1:]}{B[1:].lstrip('_')}")
    return list(dict.fromkeys(paths))


def _alike(key: str, path: str, name: str) -> list[str]:
    """The paths that are to `name` what `path` is to `key`: Df for Af, and sys_d for sys_a."""
    scope = _scope(path)
    own = path.removeprefix(scope)
    if key not in (*FIRST_ORDER, "M", "K") or own.upper() == key:
        return []
    return [
        scope + own[:i] + (name if letter == key else name.lower()) + own[i + 1 :]
        for i, letter in enumerate(own)
        if letter == key or (letter == key.lower() and i in (0, len(own) - 1))
    ]


def candidates(
    variables: Collection[str], given: Mapping[str, str] | None = None, *, sure: bool = False
) -> dict[str, str]:
    """The variable that leads each complete model, and which matrix it is: A, M or ABCD."""
    models: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for scope in sorted({_scope(path) for path in variables}):

        def has(*names: str, scope: str = scope) -> bool:
            return any((given or {}).get(name, scope + name in variables) for name in names)

        if has("A") and has("B", "b"):
            models[f"{scope}A"] = "A"
        elif has("ABCD") and has("nx"):
            models[f"{scope}ABCD"] = "ABCD"
        elif has("M") and has("K") and has("B"):
            models[f"{scope}M"] = "M"
        elif has("a") and has("B", "b"):
            # A bare a and b are often mere numbers, and count only if there is nothing else.
            (models if has("C", "c") else doubtful)[f"{scope}a"] = "A"
    return models if sure else models or doubtful


def missing(variables: Collection[str], name: str) -> InputError:
    paths = [path for path in variables if not path.endswith(NOTES)]
    paths.sort(key=lambda path: (path.count("."), path))
    content = f"only {listing(paths)}" if paths else "nor any other"
    return InputError(
        f"There is no variable {name}, {content}. "
        "A model needs A and B, or M, K and B. If yours have other names, map them, as in "
        "names={'A': 'Af', 'B': 'Bf', 'C': 'Cf'}."
    )


def several(models: Mapping[str, str]) -> InputError:
    places = [_scope(path)[:-1] or f"the variable {path}" for path in models]
    path, kind = list(models.items())[-1]
    return InputError(
        f"It holds {len(models)} models, in {listing(places)}. Choose one by its first matrix, "
        f"as in names={{{kind!r}: {path!r}}}."
    )


def listing(names: list[str]) -> str:
    more = len(names) - _LISTED_VARIABLES
    return ", ".join(names[:_LISTED_VARIABLES]) + (f" and {more} more" if more > 0 else "")


def checked_names(names: Any) -> Mapping[str, str]:
    """The user's names, with an empty one for a matrix that None or - leaves out."""
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not all(isinstance(v, str | None) for v in names.values()):
        raise InputError(f"names is {names!r}. Map matrices to variables, as in {{'A': 'Af'}}.")
    for name in names:
        if name not in _MAPPABLE:
            raise InputError(f"names has the key {name!r}. Use {', '.join(_MAPPABLE)}.")
    if names.get("A") and any(map(names.get, _ONLY_SECOND_ORDER)):
        raise InputError(
            "names mixes A with the second-order M, K, Cp or Cv. Give one form; beside A, the "
            "mass matrix is E."
        )
    return {name: "" if stored in (None, "-") else stored for name, stored in names.items()}


def _resolved(variables: Collection[str], stored: str, scope: str, name: str) -> str:
    """The full path for a user's name, which may leave out the structs around it."""
    for path in (stored, scope + stored, f"{stored}.{name}"):
        if path in variables:
            return path
    matches = [path for path in variables if path.endswith(f".{stored}")]
    if len(matches) > 1:
        raise InputError(f"{stored} could be {' or '.join(matches)}. Give its full path.")
    if not matches:
        raise missing(variables, stored)
    return matches[0]


def _scope(path: str) -> str:
    return path[: path.rfind(".") + 1]

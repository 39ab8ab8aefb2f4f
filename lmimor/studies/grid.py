"""From the arguments of a study to its cases, refusing what would fail in all of them."""

import inspect
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from lmimor.api import METHODS
from lmimor.errors import InputError
from lmimor.hints import meant
from lmimor.models.control_loops import is_control_loop
from lmimor.models.interconnection import as_model
from lmimor.studies.cases import COLUMNS, Case, Measure, plain, prepared
from lmimor.studies.table import Row
from lmimor.validation import choice

_TAKEN = ("model", "method", "order", "tol", "error", *COLUMNS)


def cases(
    models: Any,
    parameters: Any,
    orders: Any,
    tols: Any,
    methods: Any,
    measure: Measure,
    options: Mapping[str, Any],
) -> list[Case]:
    """Every combination, with the last argument varying fastest."""
    if not callable(measure):
        raise InputError(f"measure is {measure!r}. Give a function of the model and the result.")
    variants = _variants(methods, options)
    if orders is not None and tols is not None:
        raise InputError("Give orders or tols, not both.")
    if orders is None and tols is None:
        if any(keywords.get("margin") is None for keywords in variants.values()):
            raise InputError("Give orders or tols, such as orders=[2, 4, 8].")
        targets: list[Row] = [{}]
    else:
        name, given = ("order", orders) if tols is None else ("tol", tols)
        if isinstance(given, Mapping):  # each name may have several orders
            axes = [_listed(f"{name}s[{key!r}]", values) for key, values in given.items()]
            given = [dict(zip(given, values, strict=True)) for values in product(*axes)]
        targets = [{name: _target(name, value)} for value in _listed(f"{name}s", given)]
    return [
        _case(labels | {"method": method} | _written(target), model, keywords | target, measure)
        for (labels, model), (method, keywords), target in product(
            _models(models, _points(parameters)), variants.items(), targets
        )
    ]


def _case(labels: Row, model: Any, options: dict[str, Any], measure: Measure) -> Case:
    built = model if isinstance(model, partial) else prepared(model, options)
    return Case(labels, built, options, measure)


def _target(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {plain(name, key): plain(name, entry) for key, entry in value.items()}
    return plain(name, value)


def _written(target: Row) -> Row:
    """Orders by name as a row holds them: "plant=4,K=3", as on the command line."""
    if not isinstance(order := target.get("order"), Mapping):
        return target
    return {"order": ",".join(f"{key}={'keep' if n is None else n}" for key, n in order.items())}


def _listed(name: str, given: Any) -> list[Any]:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not values:
        raise InputError(f"{name} is empty. Give at least one.")
    return values


def _points(parameters: Any) -> list[Row]:
    if parameters is None:
        return [{}]
    if isinstance(parameters, Mapping):
        axes = [_listed(f"parameters[{name!r}]", values) for name, values in parameters.items()]
        parameters = [dict(zip(parameters, values, strict=True)) for values in product(*axes)]
    points = _listed("parameters", parameters)
    for point in points:
        if not isinstance(point, Mapping):
            raise InputError(
                f"parameters holds {point!r}. Give the values by name, as {{'gain': [0.1, 0.2]}}, "
                "or a list with one dictionary for each point."
            )
        for name in point:
            if name in _TAKEN:
                raise InputError(
                    f"The parameter {name!r} has the name of a column of the table. "
                    "Wrap the function in one that calls it something else."
                )
    return points


def _models(models: Any, points: list[Row]) -> list[tuple[Row, Any]]:
    if isinstance(models, list):
        models = dict(enumerate(models))
    named: list[tuple[Row, Any]] = [({}, models)]
    if isinstance(models, Mapping):
        named = [({"model": plain("model", k)}, v) for k, v in _listed("models", models.items())]
    found: list[tuple[Row, Any]] = []
    for labels, given in named:
        # python-control's models can be called too.
        if not callable(given) or hasattr(given, "dt"):
            if points != [{}]:
                raise InputError(
                    f"parameters are given, but the model is a {type(given).__name__}. "
                    "Pass a function that builds it from them."
                )
            found.append((labels, given if is_control_loop(given) else as_model(given)))
            continue
        for point in points:
            try:
                inspect.signature(given).bind(**point)
            except TypeError as mismatch:
                raise InputError(
                    f"The model's function cannot be called with the parameters {list(point)}: "
                    f"{mismatch}. Name each as the function does."
                ) from mismatch
            columns = {name: plain(name, value) for name, value in point.items()}
            found.append((labels | columns, partial(given, **point)))
    return found


def _variants(methods: Any, options: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The keywords of `reduce` for each entry of the column "method"."""
    for name in options.keys() & {"order", "tol", "method"}:
        raise InputError(f"A study takes a list, {name}s=[...], in place of {name}=.")
    if not isinstance(methods, Mapping):
        methods = {choice("method", name, METHODS): {} for name in _listed("methods", methods)}
    variants, used = {}, set()
    options = _reusable(options)
    for label, own in _listed("methods", methods.items()):
        if not isinstance(own, Mapping):
            raise InputError(f"methods[{label!r}] is {own!r}. Give a dictionary of options.")
        name = choice("method", own.get("method", label), METHODS)
        known = {"method", *METHODS[name].accepted({**options, **own})}
        _require_known(own, known, f"method={name!r}")
        shared = {option: value for option, value in options.items() if option in known}
        variants[plain("method", label)] = shared | _reusable(own) | {"method": name}
        used |= known
    _require_known(options, used, "The study")
    return variants


def _reusable(options: Mapping[str, Any]) -> dict[str, Any]:
    """An iterator would serve only the first case."""
    return {k: tuple(v) if hasattr(v, "__next__") else v for k, v in options.items()}


def _require_known(names: Iterable[str], known: set[str], owner: str) -> None:
    for name in names:
        if name not in known:
            listed = ", ".join(sorted(known - {"method"}))
            hint = meant(name, {*known, "orders", "tols", "methods", "parameters", "file"})
            raise InputError(f"{owner} has no option {name!r}.{hint} Its options are: {listed}.")

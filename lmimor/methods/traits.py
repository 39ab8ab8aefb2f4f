"""What a method declares: its options, and the models and norms that it takes."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

from lmimor import options as table
from lmimor.errors import InputError
from lmimor.hints import meant
from lmimor.measures.error_norms import HINF, PERFORMANCE, Band, Norm, Weighted
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import Interconnection
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.route import Route
from lmimor.preprocessing.unstable.treatment import Treatment
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.starts import Builder, Starts
from lmimor.refinement.options import refines

Options = Mapping[str, Any]


@dataclass(frozen=True)
class Traits:
    """A method's name, the way it builds an `Analysis` or `Starts`, and what it can take.

    The keyword-only arguments of `build` are its own options. Those that `lmimor.options` does not
    check may have a type that is `Annotated` with checks, each a function of a name and a value.

    Attributes:
        absolute: Whether it approximates G of a stable model in the H∞ norm, so that it can be
            run on a stable substitute of an unstable one. Other methods see the model as it is.
        takes_singular_E: Whether it works on any regular pencil. Other methods are given the model
            with its algebraic part split off.
        weighted: How it takes frequency weights, if it does: as untouched subsystems of a
            "cascade", or by an analysis that is given the weights and the unweighted method.
        limited: The same for a `band` of frequencies.
        always_dense: Whether it needs dense matrices even of a large sparse model.
        route: The substitutes of a method that is not `absolute`, if it has its own.
        screen: Refuses a problem that is too large from its sizes, before any factorization. It
            gets the model, the order or orders, and the options.
        fallback: From the model, the options and a failure: what takes over, and a note on that.
        may_project: Whether, with these options of its own, it may try the `Shortcut`.
        sees: The common options that `build` is given besides its own.
    """

    name: str
    build: Callable[..., Analysis | Starts]
    keeps_structure: bool = False
    options_of: "Traits | None" = None
    absolute: bool = True
    takes_singular_E: bool = False
    weighted: (
        Literal["cascade"] | Callable[[FactoredModel, Weights, Builder], Analysis | Starts] | None
    ) = None
    always_dense: bool = False
    limited: Callable[[FactoredModel, Band, Builder], Analysis | Starts] | None = None
    route: Callable[[FactoredModel], Route] | None = None
    screen: Callable[..., None] | None = None
    fallback: Callable[[FactoredModel, Options, Exception], tuple[Builder, str]] | None = None
    may_project: Callable[[Options], bool] | None = None
    sees: tuple[str, ...] = ()

    @property
    def options(self) -> list[str]:
        """The names of the method's own options."""
        return list(self._annotations)

    @property
    def _annotations(self) -> dict[str, Any]:
        parameters = inspect.signature((self.options_of or self).build).parameters.values()
        return {each.name: each.annotation for each in parameters if each.kind is each.KEYWORD_ONLY}

    def accepted(self, options: Options) -> set[str]:
        """The names of all options that it takes in a call with these."""
        idle = set() if refines(options) else {"effort", "time_limit"}
        return {*self.options, *table.COMMON - idle}

    def checked(self, options: Options, hint: str = "") -> dict[str, Any]:
        """The options that are set, after their checks, so that no slip costs a long run."""
        annotations, checked = self._annotations, dict(options)
        is_ours = self.name in get_args(table.MethodName)
        for name in options.keys() & table.OPTIONS:
            if is_ours if name in annotations else name in table.COMMON:
                checked[name] = table.checked(name, options[name])
        accepted = self.accepted(checked)
        for name in options:
            if name not in accepted:
                known = {*annotations, *table.COMMON, "order", "tol", "method", "engine"}
                raise InputError(
                    f"method={self.name!r} has no option {name!r}.{meant(name, known)} "
                    f"Its own options are: {', '.join(annotations) or 'none'}.{hint}"
                )
            for check in getattr(annotations.get(name), "__metadata__", ()):
                checked[name] = check(name, checked[name])
        unset = {name for name in table.OPTIONS if table.OPTIONS[name].default is None}
        return {n: value for n, value in checked.items() if value is not None or n not in unset}

    def _require_structure(self, model: Partitioned) -> None:
        if model.structured and not self.keeps_structure:
            raise InputError(
                f"method={self.name!r} would mix the states of the blocks. Use extended, "
                "generalized or subsystem to keep them apart, or pass the closed_loop() without "
                "blocks= to reduce it as a whole."
            )

    def _weights(self, model: Partitioned, input_weight: Any, output_weight: Any) -> Weights | None:
        if input_weight is None and output_weight is None:
            return None
        if self.weighted is None:
            given = "output_weight" if input_weight is None else "input_weight"
            raise InputError(
                f"method={self.name!r} takes no {given}. The methods with weights are: auto, "
                "extended, generalized, balanced, singular-perturbation."
            )
        return Weights.of(model.model, input_weight, output_weight)

    def _norm(
        self, model: Partitioned, weights: Weights | None, options: Options, treatment: Treatment
    ) -> Norm:
        band = options.get("band")
        if options.get("goal") == "performance":
            return _performance(model, weights is not None or band is not None, treatment)
        if band is None:
            return HINF if weights is None else Weighted(weights)
        if self.limited is None:
            raise InputError(
                f"method={self.name!r} takes no band. The methods with one are: auto, balanced, "
                "singular-perturbation, subsystem."
            )
        if weights is not None or treatment.name not in ("keep", "error"):
            other = "a weight" if weights is not None else f"unstable={treatment.name!r}"
            raise InputError(f"band and {other} each choose a norm. Leave one of them out.")
        return Band.of(band, model.model.dt)


def _performance(model: Partitioned, is_weighted: bool, treatment: Treatment) -> Norm:
    goal = 'goal="performance"'
    if not isinstance(model.model, Interconnection):
        raise InputError(
            f"{goal} lowers the norm of a loop, and this model has no subsystems, so zero would be "
            "best. Pass lmimor.lft(P, K), with the generalized plant of the design."
        )
    if is_weighted:
        raise InputError(
            f"{goal} takes no band and no weights. Make the weights part of the generalized plant."
        )
    if treatment.name not in ("keep", "error"):
        raise InputError(f"{goal} needs a stable loop. Leave out unstable={treatment.name!r}.")
    return PERFORMANCE

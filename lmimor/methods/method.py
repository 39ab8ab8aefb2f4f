"""What all methods have in common: their options, and the way from a user's model to them."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypedDict

from lmimor.errors import InputError, UnstableError
from lmimor.hints import meant
from lmimor.measures.band import Band
from lmimor.measures.norms import is_stable
from lmimor.measures.weights import Weights
from lmimor.models.interconnection import Model, as_model
from lmimor.models.partition import Partitioned
from lmimor.pipeline import Pipeline
from lmimor.preprocessing.cascade import Cascade
from lmimor.preprocessing.proper import proper_steps
from lmimor.preprocessing.route import Route, stable_route
from lmimor.preprocessing.unstable.mirror import MirrorAnalysis
from lmimor.preprocessing.unstable.treatment import OPTIONS, Treatment
from lmimor.proving.provers import Conclusion
from lmimor.reduction.analysis import Analysis, Builder
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Request, Tolerance, model_for, noting_merged
from lmimor.reduction.result import Reduction
from lmimor.refinement.given import GivenAnalysis, with_weights, within_band
from lmimor.refinement.options import OPTIONS as REFINEMENT, Wishes
from lmimor.refinement.orders import RefinedAnalysis
from lmimor.resources import blas_threads
from lmimor.validation import truth_value, unless_none


class CommonOptions(TypedDict, total=False):
    """Options of every method; see `lmimor.reduce`."""

    unstable: str
    alpha: float | str | None
    boundary: float | None
    gramians: str
    input_weight: Any
    output_weight: Any
    band: tuple[float, float] | None
    certify: bool | None
    refine: bool | None
    preserve: str | Iterable[str] | None


class StructureOptions(CommonOptions, total=False):
    """Options of the methods that keep a model's structure; see `lmimor.reduce`."""

    blocks: Sequence[int] | None
    untouched: Iterable[int | str]


_COMMON = {*StructureOptions.__optional_keys__, *REFINEMENT}


@dataclass(frozen=True)
class Method:
    """A named way from a `FactoredModel` and keyword options to an `Analysis`.

    An option's type may be `Annotated` with checks, each a function of its name and value.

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
    """

    name: str
    build: Callable[..., Analysis]
    keeps_structure: bool = False
    options_of: "Method | None" = None
    absolute: bool = True
    takes_singular_E: bool = False
    weighted: Literal["cascade"] | Callable[[FactoredModel, Weights, Builder], Analysis] | None = (
        None
    )
    always_dense: bool = False
    limited: Callable[[FactoredModel, Band, Builder], Analysis] | None = None
    route: Callable[[FactoredModel], Route] | None = None
    screen: Callable[..., None] | None = None

    @property
    def options(self) -> list[str]:
        """The names of the method's own options."""
        return list(self._annotations)

    @property
    def _annotations(self) -> dict[str, Any]:
        parameters = inspect.signature((self.options_of or self).build).parameters.values()
        return {each.name: each.annotation for each in parameters if each.kind is each.KEYWORD_ONLY}

    def checked(self, options: Mapping[str, Any], hint: str = "") -> dict[str, Any]:
        """The options after the checks that annotate them, so that no slip costs a long run."""
        annotations, checked = self._annotations, dict(options)
        known = {*annotations, *_COMMON, "order", "tol", "method", "engine"}
        for name in options:
            if name not in annotations:
                raise InputError(
                    f"method={self.name!r} has no option {name!r}.{meant(name, known)} "
                    f"Its own options are: {', '.join(annotations) or 'none'}.{hint}"
                )
            for check in getattr(annotations[name], "__metadata__", ()):
                checked[name] = check(name, checked[name])
        return checked

    def analyze(self, model: Any, options: Mapping[str, Any]) -> Analysis:
        own = dict(options)
        misplaced = sorted(own.keys() & {"order", "tol", "untouched"})
        if misplaced:
            raise InputError(
                f"An analysis serves all orders. Pass {misplaced[0]} to its .reduce()."
            )
        analysis = self.pipeline(Partitioned.of(model, own.pop("blocks", None)), own)
        with blas_threads():
            analysis._values()  # so that an unusable model is refused now
        return analysis

    def reduce(
        self, model: Any, order: Order, tol: Tolerance, options: Mapping[str, Any]
    ) -> Reduction:
        if order is None and tol is None:  # one of them may be misspelt
            self.checked({name: options[name] for name in options if name not in _COMMON})
        model = model_for(model, order, options)
        if not self.absolute and Wishes.taken_from(dict(options), ()).refines:
            return self._refined_afterwards(model, order, tol, options)
        own = dict(options)
        partitioned = Partitioned.of(model, own.pop("blocks", None))
        request = Request.of(partitioned, order, tol, own.pop("untouched", ()))
        return noting_merged(self.pipeline(partitioned, own, request)._serve(request), model)

    def _refined_afterwards(
        self, model: Any, order: Order, tol: Tolerance, options: Mapping[str, Any]
    ) -> Reduction:
        """A method that sees the model as it is cannot share a substitute with refinement."""
        shared = {name: options[name] for name in (*REFINEMENT, "certify") if name in options}
        start = self.reduce(
            model, order, tol, {n: v for n, v in options.items() if n not in shared}
        )
        if start.norm not in ("hinf", "linf"):
            raise InputError(
                f"method={self.name!r} has the norm {start.norm!r}, and refinement lowers the H∞ "
                "error. If that is what you want, pass the method's result to lmimor.refine."
            )
        shared["gramians"] = options.get("gramians", "auto")
        result = refined_from(as_model(model), Partitioned.of(start.model), self.name, shared)
        if result._start_error is not None:
            result = result.noting(
                "Refinement keeps none of the method's own properties, such as its poles, its "
                "interpolation, passivity or a limit on the gain."
            )
        return (
            result if options.get("preserve") else replace(result, _start=partial(replace, start))
        )

    def pipeline(
        self,
        model: Partitioned,
        options: dict[str, Any],
        request: Request | None = None,
        *,
        concluded: bool = True,
    ) -> Pipeline:
        """Check the options, find the substitute that the method can take, and analyze that."""
        asked = {name: options.pop(name, None) for name in OPTIONS if name not in self.options}
        asked = {name: value for name, value in asked.items() if value is not None}
        source = FactoredModel(model, options.pop("gramians", "auto"))
        given_weights = options.pop("input_weight", None), options.pop("output_weight", None)
        certify = unless_none(truth_value)("certify", options.pop("certify", None))
        given_band = options.pop("band", None)
        wishes = Wishes.taken_from(options, self.options)
        options = self.checked(options)
        self._require_structure(model)
        weights = self._weights(model, *given_weights)
        treatment = Treatment.of(source, asked, weights is not None)
        band = None if given_band is None else self._band(model, given_band, weights, treatment)
        if model.structured or (self.absolute and treatment.name == "error"):
            source.if_unstable = treatment.advice
        if self.screen is not None and not source.is_low_rank:
            self.screen(source, (request and (request.orders or request.total)) or 0, options)
        with blas_threads():
            if self.absolute:
                dense_option = _option_on_states(options)
                own_states = dense_option is not None or _depends_on_states(options)
                route = stable_route(source, treatment, weights, dense_option, own_states)
            else:
                route = self._own_route(source, treatment, asked)
            route, analysis = self._analysis(route, options, treatment, weights, band, wishes)
        measures = isinstance(analysis, RefinedAnalysis)
        conclusion = (
            Conclusion(source, weights, certify, route.notes, measures) if concluded else None
        )
        return Pipeline(source, route.steps, analysis, conclusion, band)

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

    def _band(
        self, model: Partitioned, band: Any, weights: Weights | None, treatment: Treatment
    ) -> Band:
        if self.limited is None:
            raise InputError(
                f"method={self.name!r} takes no band. The methods with one are: auto, balanced, "
                "singular-perturbation, subsystem."
            )
        if weights is not None or treatment.name not in ("keep", "error"):
            other = "a weight" if weights is not None else f"unstable={treatment.name!r}"
            raise InputError(f"band and {other} each choose a norm. Leave one of them out.")
        return Band.of(band, model.model.dt)

    def _own_route(
        self, source: FactoredModel, treatment: Treatment, asked: Mapping[str, Any]
    ) -> Route:
        """For a method that is not `absolute`, which knows no treatment but unstable="error"."""
        if asked and treatment.name != "error":
            name, value = next(iter(asked.items()))
            raise InputError(
                f"method={self.name!r} takes the model as it is, so {name}={value!r} does not "
                'apply. Leave it out, or use a method with an H∞ bound, such as "balanced".'
            )
        as_it_is = source.is_low_rank or self.takes_singular_E
        if asked and source.is_low_rank and not is_stable(source.model.model):
            raise UnstableError(
                'The model is unstable. Leave out unstable="error" to reduce it as it is.'
            )
        if asked and not source.is_low_rank:
            whole = Route(source, [] if as_it_is else proper_steps(source))
            whole.in_better_states().end.form.require_stable()
        if self.route is not None:
            return self.route(source).in_better_states()
        return Route(source, [] if as_it_is else proper_steps(source)).in_better_states()

    def _analysis(
        self,
        route: Route,
        options: Mapping[str, Any],
        treatment: Treatment,
        weights: Weights | None,
        band: Band | None,
        wishes: Wishes,
    ) -> tuple[Route, Analysis]:
        """The method's analysis of the route's end, with refinement where that is wanted."""
        source, build = route.end, partial(self.build, **options)

        def refined(given: FactoredModel, starts: Analysis) -> Analysis:
            settings = wishes.settings(starts, treatment.name, given.model.model.is_discrete)
            return (
                starts
                if settings is None
                else RefinedAnalysis(given, starts, weights, settings, band)
            )

        try:
            if weights is not None and self.weighted == "cascade":
                cascade = Cascade(source, weights)
                analysis = build(cascade.substitute)
                # Refinement takes the weights as they are, and needs no cascade.
                starts = Pipeline(source, [cascade], analysis)
                tuned = refined(source, starts)
                return (route.then(cascade), analysis) if tuned is starts else (route, tuned)
            if weights is not None and callable(self.weighted):
                return route, refined(source, self.weighted(source, weights, build))
            if band is not None and self.limited is not None:
                return route, refined(source, self.limited(source, band, build))
            if treatment.name == "mirror":
                split = treatment.split(source)
                return route, MirrorAnalysis(source, lambda side: refined(side, build(side)), split)
            if self.absolute or not wishes.refines:
                return route, refined(source, build(source))
            raise InputError(
                f"An analysis by method={self.name!r} cannot refine. Pass refine=True to "
                "lmimor.reduce, or its result to lmimor.refine."
            )
        except InputError as error:
            if caveat := "".join(step.caveat for step in route.steps):
                raise type(error)(f"{caveat}{error}") from None
            raise


def _depends_on_states(options: Mapping[str, Any]) -> bool:
    """Whether the result is meant to depend on the coordinates that the model is given in."""
    variant = options.get("variant", "square-root")
    return options.get("objective") == "trace" or variant != "square-root"


def refined_from(
    model: Model,
    start: Partitioned,
    name: str,
    options: Mapping[str, Any],
    others: Builder | None = None,
) -> Reduction:
    """Refine a finished model. `others` can name orders that work, if its own does not."""
    build = partial(GivenAnalysis, start, name, model, others)
    method = Method(name, build, keeps_structure=True, weighted=with_weights, limited=within_band)
    order = start.blocks if start.structured else start.order
    return method.reduce(model, order, None, {**options, "refine": True})


def _option_on_states(options: Mapping[str, Any]) -> str | None:
    """An option that is about the model's own states, which a projection would lose."""
    basis = options.get("basis", "auto")
    if not isinstance(basis, str) or basis == "model":
        return "basis= in the model's own states"
    return "prereduce=False" if options.get("prereduce") is False else None

"""The way from a user's model and options to the pipeline of a method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from lmimor import options as table
from lmimor.deadline import time_limit
from lmimor.errors import InputError, UnstableError
from lmimor.measures.error_norms import Band, Hinf, Linf, Norm
from lmimor.measures.norms import is_stable
from lmimor.measures.weights import Weights
from lmimor.methods.given import given_starts
from lmimor.methods.traits import Options, Traits
from lmimor.models.interconnection import Model, as_model
from lmimor.models.partition import Partitioned
from lmimor.options import CommonOptions as CommonOptions, StructureOptions as StructureOptions
from lmimor.pipeline import FAILURES, Pipeline
from lmimor.preprocessing.cascade import Cascade, CascadeStarts
from lmimor.preprocessing.proper import proper_steps
from lmimor.preprocessing.route import Route, depends_on_states, option_on_states, stable_route
from lmimor.preprocessing.substitution import Substitution
from lmimor.preprocessing.unstable.mirror import MirrorAnalysis
from lmimor.preprocessing.unstable.treatment import Treatment
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Order, Request, Tolerance, model_for, notes_on_merging
from lmimor.reduction.result import Reduction
from lmimor.reduction.starts import Builder, Starts
from lmimor.refinement.options import Settings, refines
from lmimor.refinement.orders import refine
from lmimor.resources import blas_threads
from lmimor.shortcut import Detour, Shortcut, projected_route


@dataclass(frozen=True)
class Method(Traits):
    """A reduction method, with the `Traits` that it declares."""

    def analyze(self, model: Any, options: Options) -> Analysis:
        for name in sorted(options.keys() & {"order", "tol", "untouched"}):
            raise InputError(f"An analysis serves all orders. Pass {name} to its .reduce().")
        with time_limit(self.checked(options).get("time_limit")):
            analysis = self.pipeline(Partitioned.of(model, options.get("blocks")), dict(options))
            with blas_threads():
                analysis._values()  # so that an unusable model is refused now
        return analysis

    def reduce(self, model: Any, order: Order, tol: Tolerance, options: Options) -> Reduction:
        checked = self.checked(options)
        model = model_for(model, order, options)
        with time_limit(checked.get("time_limit")):
            if not self.absolute and checked.get("goal") == "performance":
                raise InputError(
                    f'method={self.name!r} cannot serve goal="performance", which needs the '
                    "subsystems kept apart. Leave out the method."
                )
            if not self.absolute and refines(checked):
                return self._refined_afterwards(model, order, tol, checked)
            partitioned = Partitioned.of(model, options.get("blocks"))
            request = Request.of(partitioned, order, tol, options.get("untouched", ()))
            result = self.pipeline(partitioned, checked, request)._answer(request)
        return result.noting(*notes_on_merging(model, partitioned))

    def _refined_afterwards(
        self, model: Any, order: Order, tol: Tolerance, options: Options
    ) -> Reduction:
        """A method that sees the model as it is cannot share a substitute with refinement."""
        later = {*table.names(table.REFINEMENT), "certify"}
        start = self.reduce(model, order, tol, {n: options[n] for n in options if n not in later})
        if start.norm not in (Hinf.key, Linf.key):
            raise InputError(
                f"method={self.name!r} has the norm {start.norm!r}, and refinement lowers the H∞ "
                "error. If that is what you want, pass the method's result to lmimor.refine."
            )
        shared = {name: options[name] for name in options.keys() & {*later, "gramians"}}
        result = refined_from(as_model(model), Partitioned.of(start.model), start, shared)
        if result._history.start_error is None:
            return result
        return result.noting(
            "Refinement keeps none of the method's own properties, such as its poles, its "
            "interpolation, passivity or a limit on the gain."
        )

    def pipeline(
        self,
        model: Partitioned,
        options: dict[str, Any],
        request: Request | None = None,
        *,
        concluded: bool = True,
        first: Substitution | None = None,
        shortcut: bool = True,
    ) -> Pipeline:
        """Find the substitute that the method can take, after any `first` step, and analyze it.

        Unless `concluded`, no bound is checked.
        """
        options = self.checked(options if concluded else options | {"certify": False})
        own = {name: options[name] for name in self.options if name in options}
        build = partial(self.build, **own, **{n: options[n] for n in self.sees if n in options})
        asked = {n: options[n] for n in table.names(table.UNSTABLE) if n in options.keys() - own}
        source = (
            first.substitute if first else FactoredModel(model, options.get("gramians", "auto"))
        )
        self._require_structure(model)
        weights = self._weights(model, options.get("input_weight"), options.get("output_weight"))
        treatment = Treatment.of(source, asked, weights is not None)
        norm = self._norm(model, weights, options, treatment)
        if model.structured or (self.absolute and treatment.name == "error"):
            source.if_unstable = treatment.advice
        if self.screen is not None and not source.is_low_rank:
            self.screen(source, (request and (request.orders or request.total)) or 0, own)
        with blas_threads():
            is_plain = treatment.name in ("keep", "error") and first is None
            may_project = shortcut and self.may_project and self.may_project(own)
            if may_project and is_plain and not treatment.dense_option:
                usual = partial(self.pipeline, model, options, request, shortcut=False)
                if short := projected_route(source, norm):
                    plan = partial(self._planned, short, treatment, norm, options)
                    return plan(build, (), Detour(usual), Shortcut)
            if self.absolute:
                dense_option = option_on_states(own)
                own_states = dense_option is not None or depends_on_states(own)
                route = stable_route(source, treatment, norm, dense_option, own_states)
            else:
                route = self._own_route(source, treatment, asked)
            if first is not None:
                route = route._replace(steps=[first, *route.steps])
            plan = partial(self._planned, route, treatment, norm, options)
            fallback = self.fallback and partial(
                _taking_over, plan, self.fallback, route.end, weights, own
            )
            try:
                return plan(build, (), fallback)
            except FAILURES as failure:
                if fallback is None:
                    raise
                return fallback(failure)

    def _own_route(self, source: FactoredModel, treatment: Treatment, asked: Options) -> Route:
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

    def _planned(
        self,
        route: Route,
        treatment: Treatment,
        norm: Norm,
        options: Options,
        build: Builder,
        notes: tuple[str, ...],
        fallback: Callable[[Exception], Pipeline] | None,
        kind: type[Pipeline] = Pipeline,
    ) -> Pipeline:
        """The starts for the route's end in this norm, and the settings of their refinement."""
        if refines(options) and not self.absolute:
            raise InputError(
                f"An analysis by method={self.name!r} cannot refine. Pass refine=True to "
                "lmimor.reduce, or its result to lmimor.refine."
            )
        source, settings_for = route.end, partial(Settings.of, options, treatment.name, norm)
        try:
            if treatment.name == "mirror":
                best = partial(_refined_side, settings_for)
                starts = Starts(MirrorAnalysis(source, treatment.split(source), build, best))
                settings = None
            elif norm.weights is not None and self.weighted == "cascade":
                cascade = Cascade(source, norm.weights)
                starts = Starts.of(build(cascade.substitute))
                if (settings := settings_for(starts)) is None:
                    route = route.then(cascade)
                else:
                    starts = CascadeStarts(cascade, starts)
            else:
                if norm.weights is not None and callable(self.weighted):
                    starts = Starts.of(self.weighted(source, norm.weights, build))
                elif isinstance(norm, Band) and self.limited is not None:
                    starts = Starts.of(self.limited(source, norm, build))
                else:
                    starts = Starts.of(build(source))
                settings = settings_for(starts)
        except InputError as error:
            if caveat := "".join(step.caveat for step in route.steps):
                raise type(error)(f"{caveat}{error}") from None
            raise
        route = route._replace(notes=(*route.notes, *notes))
        return kind(route, starts, settings, norm, options.get("certify"), fallback)


def _taking_over(
    plan: Callable[..., Pipeline],
    fallback: Callable[[FactoredModel, Options, Exception], tuple[Builder, str]],
    source: FactoredModel,
    weights: Weights | None,
    options: Options,
    failure: Exception,
) -> Pipeline:
    if weights is not None:  # what takes over is given the model between its weights
        source = Cascade(source, weights).substitute
    build, note = fallback(source, options, failure)
    with blas_threads():
        return plan(build, (note,), None)


def _refined_side(
    settings_for: Callable[[Starts], Settings | None], starts: Starts, request: Request
) -> Candidate:
    return refine(starts, request, settings_for(starts))


def refined_from(
    model: Model,
    start: Partitioned,
    origin: Reduction | None,
    options: Options,
    others: Builder | None = None,
) -> Reduction:
    """Refine a finished model, of the result `origin`. `others` can name orders that work."""
    name = "given" if origin is None else origin.method
    build = partial(given_starts, start, name, model, others)
    method = Method(name, build, keeps_structure=True, weighted=_as_it_is, limited=_as_it_is)
    result = method.reduce(model, start.stated_order, None, {**options, "refine": True})
    if origin is None or options.get("preserve"):
        return result
    if origin.norm != result.norm and {origin.norm, result.norm} != {Hinf.key, Linf.key}:
        return result
    return replace(result, _history=result._history._replace(start=partial(replace, origin)))


def _as_it_is(source: FactoredModel, norm: object, build: Builder) -> Analysis | Starts:
    return build(source)

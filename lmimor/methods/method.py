"""What all methods have in common: their options, and the way from a user's model to them."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypedDict

from lmimor.errors import InputError, UnstableError
from lmimor.measures.norms import is_stable
from lmimor.measures.weights import Weights
from lmimor.methods.balancing.enns import EnnsAnalysis
from lmimor.models.partition import Partitioned
from lmimor.reduction.analysis import Analysis
from lmimor.reduction.orders import Order, Request
from lmimor.reduction.result import Reduction
from lmimor.reduction.source import Source
from lmimor.reduction.unstable.treatment import OPTIONS, Outcome, Treatment
from lmimor.reduction.wrappers.base import Builder
from lmimor.reduction.wrappers.cascade import CascadeAnalysis
from lmimor.reduction.wrappers.low_rank import LowRankAnalysis, LowRankFailure, note_for_dense_route
from lmimor.reduction.wrappers.proper import ProperAnalysis, without_algebraic_part
from lmimor.resources import blas_threads


class CommonOptions(TypedDict, total=False):
    """Options of every method; see `lmimor.reduce`."""

    unstable: str
    alpha: float | str | None
    boundary: float | None
    gramians: str
    input_weight: Any
    output_weight: Any


class StructureOptions(CommonOptions, total=False):
    """Options of the methods that keep a model's structure; see `lmimor.reduce`."""

    blocks: Sequence[int] | None
    untouched: Iterable[int | str]


@dataclass(frozen=True)
class Method:
    """A named way from a `Source` and keyword options to an `Analysis`.

    An option's type may be `Annotated` with checks, each a function of its name and value.

    Attributes:
        absolute: Whether it approximates G of a stable model in the H∞ norm, so that it can be
            run on a stable substitute of an unstable one. Other methods see the model as it is.
        takes_singular_E: Whether it works on any regular pencil. Other methods are given the model
            with its algebraic part split off.
    """

    name: str
    build: Callable[..., Analysis]
    keeps_structure: bool = False
    options_of: "Method | None" = None
    absolute: bool = True
    takes_singular_E: bool = False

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
        for name in options:
            if name not in annotations:
                raise InputError(
                    f"method={self.name!r} has no option {name!r}. "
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
        return self._run(Partitioned.of(model, own.pop("blocks", None)), own, _with_values)

    def reduce(
        self, model: Any, order: Order, tol: float | None, options: Mapping[str, Any]
    ) -> Reduction:
        own = dict(options)
        partitioned = Partitioned.of(model, own.pop("blocks", None))
        request = Request.of(partitioned, order, tol, own.pop("untouched", ()))
        return self._run(partitioned, own, lambda analysis: analysis._serve(request))

    def _run(
        self, model: Partitioned, options: dict[str, Any], use: Callable[[Analysis], Outcome]
    ) -> Outcome:
        asked = {name: options.pop(name, None) for name in OPTIONS if name not in self.options}
        asked = {name: value for name, value in asked.items() if value is not None}
        source = Source(model, options.pop("gramians", "auto"))
        weights = options.pop("input_weight", None), options.pop("output_weight", None)
        options = self.checked(options)
        if model.structured and not self.keeps_structure:
            raise InputError(
                f"method={self.name!r} would mix the states of the blocks. Use extended, "
                "generalized or subsystem to keep them apart, or pass the closed_loop() without "
                "blocks= to reduce it as a whole."
            )
        build = with_weights(self.name, self.build, options, *weights)
        treatment = Treatment.of(source, asked, weights)
        if asked and not self.absolute and treatment.name != "error":
            name, value = next(iter(asked.items()))
            raise InputError(
                f"method={self.name!r} takes the model as it is, so {name}={value!r} does not "
                'apply. Leave it out, or use a method with an H∞ bound, such as "balanced".'
            )
        with blas_threads():
            if not source.is_low_rank:
                return self._run_dense(source, treatment, bool(asked), build, use)
            if not self.absolute:
                if asked and not is_stable(model.model):
                    raise UnstableError(
                        'The model is unstable. Leave out unstable="error" to reduce it as it is.'
                    )
                return use(build(source))
            option = treatment.dense_option or _option_on_states(options)
            if option is not None:
                source.require_dense(option, "Leave it out, use alpha= for an unstable model")
                note = f"Used dense Gramians, which {option} needs."
            else:
                try:
                    return treatment.run(lambda given: LowRankAnalysis(given, build, weights), use)
                except LowRankFailure as failure:
                    note = note_for_dense_route(source, failure, treatment.name)
            return self._run_dense(Source(model, "dense"), treatment, bool(asked), build, use, note)

    def _run_dense(
        self,
        source: Source,
        treatment: Treatment,
        only_stable: bool,
        build: Builder,
        use: Callable[[Analysis], Outcome],
        *notes: str,
    ) -> Outcome:
        proper = source.model if self.takes_singular_E else without_algebraic_part(source.model)
        inner = source if proper is source.model else source.derived(proper)

        def finish(analysis: Analysis) -> Outcome:
            plain = inner is source and not notes
            return use(analysis if plain else ProperAnalysis(source, proper, analysis, notes))

        if self.absolute:
            return replace(treatment, source=inner).run(build, finish)
        if only_stable:
            inner.form.require_stable()
        return finish(build(inner))


def _option_on_states(options: Mapping[str, Any]) -> str | None:
    """An option that is about the model's own states, which a projection would lose."""
    basis = options.get("basis", "auto")
    if not isinstance(basis, str) or basis == "model":
        return "basis= in the model's own states"
    return "prereduce=False" if options.get("prereduce") is False else None


def _with_values(analysis: Analysis) -> Analysis:
    analysis._values()  # so that an unusable model is refused now
    return analysis


def with_weights(
    method: str,
    build: Callable[..., Analysis],
    options: Mapping[str, Any],
    input_weight: Any,
    output_weight: Any,
) -> Builder:
    """The method with its options, approximating in ‖Wo (G - Gr) Wi‖∞ if a weight is given."""
    unweighted = partial(build, **options)
    if input_weight is None and output_weight is None:
        return unweighted
    if method not in _WEIGHTED:
        given = "output_weight" if input_weight is None else "input_weight"
        raise InputError(
            f"method={method!r} takes no {given}. The methods with weights are: "
            f"{', '.join(_WEIGHTED)}."
        )

    def weighted(source: Source) -> Analysis:
        weights = Weights.of(source.model.model, input_weight, output_weight)
        return _WEIGHTED[method](source, weights, unweighted)

    return weighted


_WEIGHTED: dict[str, Callable[[Source, Weights, Builder], Analysis]] = {
    **dict.fromkeys(["auto", "extended", "generalized"], CascadeAnalysis),
    **dict.fromkeys(["balanced", "singular-perturbation"], EnnsAnalysis),
}

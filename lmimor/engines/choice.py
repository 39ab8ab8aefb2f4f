"""The option `engine`: what an engine can serve, and the way to it."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from lmimor import options as table
from lmimor.errors import InputError
from lmimor.methods.method import Method
from lmimor.models.implicit import ImplicitModel
from lmimor.models.partition import Partitioned
from lmimor.reduction.orders import Order, Request
from lmimor.reduction.result import Reduction
from lmimor.validation import choice

ENGINES = ("scalapack", "hierarchical")


def reduce_with_engine(
    engine: Any, model: Any, method: Method, order: Order, tol: Any, options: Mapping[str, Any]
) -> Reduction:
    """Refuse what no engine can do, then import this one and run it."""
    engine = choice("engine", engine, ENGINES)
    options = {name: value for name, value in options.items() if value is not None}
    with on_all_ranks(engine, options.get("comm")):
        model, request = _checked(engine, model, method, order, tol, options)
    if engine == "scalapack":
        from lmimor.engines.scalapack.engine import reduce_distributed

        return reduce_distributed(model, method, request, options)
    from lmimor.engines.hodlr.engine import reduce_hierarchical

    return reduce_hierarchical(model, method, request, options)


def on_all_ranks(engine: str | None, comm: Any = None) -> AbstractContextManager[None]:
    """A block whose error on one rank is raised on all, if the engine has ranks."""
    if engine != "scalapack":
        return nullcontext()
    from lmimor.engines.scalapack.ranks import communicator, together

    return together(communicator(comm))


def _checked(
    engine: str, model: Any, method: Method, order: Order, tol: Any, options: dict[str, Any]
) -> tuple[Any, Request]:
    if not method.absolute:
        raise InputError(
            f"method={method.name!r} needs the whole model, so engine={engine!r} does not apply. "
            'Use a method with an H∞ bound, such as "balanced".'
        )
    if options.get("unstable") == "error":  # what an engine does anyway
        del options["unstable"]
    # These act on the model's own states or poles, or change the norm, which a projection ignores.
    for name in (*table.names(table.UNSTABLE, table.NORM), "gramians"):
        if name in options and name not in method.options:
            raise InputError(
                f"engine={engine!r} projects a stable model by its ordinary Gramians, so {name}= "
                "does not apply. Leave one of the two out."
            )
    outline = Partitioned.of(model._ports if isinstance(model, ImplicitModel) else model)
    if outline.structured or options.keys() & {"blocks", "untouched"}:
        raise InputError(
            f"engine={engine!r} would mix the states of the blocks. Leave it out, or pass the "
            "closed_loop() without blocks= to reduce it as a whole."
        )
    request = Request.of(outline, order, tol)
    if not outline.order:
        raise InputError(f"The model has no states, so engine={engine!r} has no use. Leave it out.")
    return model if isinstance(model, ImplicitModel) else outline.model, request

"""Refinement of a reduced model that was made anywhere."""

from dataclasses import replace
from functools import partial
from typing import Any

from lmimor.errors import InputError
from lmimor.methods.auto import AllStarts
from lmimor.methods.method import refined_from
from lmimor.models.control_loops import as_interconnection, is_control_loop
from lmimor.models.interconnection import Interconnection, as_model, as_system
from lmimor.models.partition import Partitioned
from lmimor.reduction.result import Reduction
from lmimor.systems.system import System


def refine(original: Any, reduced: Any, **options: Any) -> Reduction:
    """Lower the true error of a reduced model by tuning its matrices, and prove the result.

    The entries of [A B; C D] of each reduced subsystem descend on a smoothed H∞ norm of the error.
    The result is a local optimum, is stable with a margin, and is never worse than `reduced`.

    Args:
        original: A model of any accepted kind. Its unstable poles are kept.
        reduced: A smaller one from any program, or a `Reduction`. If it is an `Interconnection`,
            it must have the wiring of `original`. Subsystems of full order stay the original's.
        **options: `preserve`, `effort`, `time_limit`, `band`, `input_weight`, `output_weight`
            and `gramians`, as for `reduce`. `blocks` needs a `Reduction`, which knows its own.

    Raises:
        InputError: if the two models do not belong together.
    """
    full = as_model(original)
    small = as_model(reduced.model if isinstance(reduced, Reduction) else reduced)
    if isinstance(small, Interconnection) and is_control_loop(original):
        full = as_interconnection(original)
    if not (isinstance(full, Interconnection) and isinstance(small, Interconnection)):
        full, small = as_system(full), as_system(small)
    whole = Partitioned.of(full, options.get("blocks"))
    blocks = None
    if whole.structured and isinstance(small, System):
        if not (isinstance(reduced, Reduction) and isinstance(reduced.order, tuple)):
            raise InputError(
                "With blocks=, pass the Reduction, which has the reduced blocks' sizes."
            )
        blocks = reduced.order
    if small.order == 0 and isinstance(small, System):
        small = small.replace(dt=full.dt)
    start = Partitioned.of(small, blocks)
    if not whole.has_wiring_of(start):
        raise InputError(
            f"The reduced model, {small!r}, differs from the original, {full!r}, in its inputs, "
            "outputs, wiring or sample time. Give two models that agree in these."
        )
    if any(n > size for n, size in zip(start.blocks, whole.blocks, strict=True)):
        raise InputError(
            f"The reduced model has more states than the original: {start.blocks} against "
            f"{whole.blocks}. Pass the original first."
        )
    for name in sorted(options.keys() & {"refine", "unstable", "alpha", "boundary", "untouched"}):
        raise InputError(f"refine has no option {name!r}. Pass it to lmimor.reduce instead.")
    name = reduced.method if isinstance(reduced, Reduction) else "given"
    result = refined_from(full, start, name, options, AllStarts)
    if (
        isinstance(reduced, Reduction)
        and reduced.norm == result.norm
        and not options.get("preserve")
    ):
        return replace(result, _start=partial(replace, reduced))
    return result

"""One figure that sums up a reduction."""

from typing import TYPE_CHECKING, Any

from lmimor.errors import InputError
from lmimor.plotting.canvas import axes, literal, notice
from lmimor.plotting.dynamics import draw_gains, draw_poles, draw_steps
from lmimor.plotting.orders import members, values, with_ordinary_values
from lmimor.plotting.subject import Subject, checked_channel, subjects
from lmimor.reduction.result import Reduction
from lmimor.systems.operators import ANY_PENCIL

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def overview(model: Any, result: Reduction) -> "Figure":
    """Singular values, step response, frequency response and poles, made without pyplot.

    The frequency response has the error that the bound is about: the weighted one, or that within
    a band. For a refined result it also has the error of its start. For a family, each member's
    bound replaces the singular values, and the other plots show the worst member.
    """
    from matplotlib.figure import Figure

    if not isinstance(result, Reduction):
        raise InputError(f"result is of type {type(result).__name__}. Pass that of lmimor.reduce.")
    models = subjects(model, (result,))
    channel = checked_channel(models[0].system, None)
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    first, second, third, fourth = (axes(figure.add_subplot(2, 2, n)) for n in range(1, 5))
    if result.members:
        members(result, first)
    else:
        values(with_ordinary_values(result), first)
    try:
        draw_steps(second, models, channel)
    except InputError as error:  # an improper model has none
        notice(second, f"No step response. {str(error).removesuffix(ANY_PENCIL).strip()}")
    start = None if result._history.start_error is None or result.members else result.start
    draw_gains(third, models, channel, start=Subject(start, "start") if start else None)
    draw_poles(fourth, models)
    summary, name = dict(result.summary()), models[0].system.name
    title = f"{summary['method']}, order {summary['order']}, bound {summary['bound']}"
    if result.members:
        title += f"\nThe responses and poles are those of member {result._worst_member}."
    figure.suptitle(literal(title if name is None else f"{name}: {title}"))
    return figure

"""A `Guard` as maps of the tuning problem, and its test on the model that tuning delivers."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lmimor.arrays import Array
from lmimor.guard import LIFTED, Guard
from lmimor.measures.error_norms import PERFORMANCE, Band, Norm
from lmimor.measures.network import Loops
from lmimor.measures.norms import hinf_norm, is_stable, poles
from lmimor.measures.peak.level_sets import continuous_poles
from lmimor.measures.ports import SIDES, Ports, Side, block_gain
from lmimor.models.interconnection import Interconnection, Model
from lmimor.refinement.maps import Map, port_error, response, sensitivity, whole_loop
from lmimor.refinement.parameters import Parameters
from lmimor.refinement.problem import Limits, Problem
from lmimor.systems.system import label

# A smaller sensitivity at zero frequency is an integrator's, which `preserve` keeps.
_EXACTLY_REGULATED = 1e-7
# A start's error at the ports counts as at least this, which evaluating it can still resolve,
# and as this share of the worst subsystem's, so that one that is nearly exact can help the others.
_LEAST_PORT_ERROR, _OF_WORST = 1e-6, 0.1
# A stable subsystem's own poles aim for this share of the margins that the loop's poles keep.
_OWN_MARGIN = 0.25


class Check(NamedTuple):
    """One guard: its map, the true peak of that in a reduced model, and how a warning names it.

    Attributes:
        base: The figure that the limit is a multiple of.
        change: From that figure and the reduced model's, a clause on what got worse.
    """

    map: Map
    base: float
    measure: Callable[["Delivered"], float]
    change: Callable[[float, float], str]


class Delivered:
    """A reduced model, whose maps share one factorization."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def ports(self) -> Ports:
        assert isinstance(self.model, Interconnection)
        return Ports.of(self.model)


class Guarding(NamedTuple):
    """The guards of one choice of orders.

    Attributes:
        shaping: Maps without a limit, which only help to measure a step.
        own_poles: Where the poles of each subsystem that is to stay stable should lie.
        names: How a warning names those subsystems.
        poles: Those of the original's maps.
    """

    checks: list[Check]
    shaping: list[Map]
    own_poles: dict[int, Limits]
    names: dict[int, str]
    poles: Array

    def added_to(self, problem: Problem) -> Problem:
        maps = [check.map for check in self.checks] + self.shaping
        return problem.guarded(maps, self.own_poles, self.poles)

    def misses(self, model: Model) -> list[str]:
        """A clause on each guard that a stable reduced model misses, the worst first."""
        delivered, found = Delivered(model), []
        for index, name in self.names.items():
            assert isinstance(model, Interconnection)
            if not is_stable(model.subsystems[index]):
                found.append((np.inf, f"{name} was stable, and is not"))
        for check in self.checks:
            figure, limit = check.measure(delivered), check.map.limit or np.inf
            if figure > limit:
                found.append((figure / limit, check.change(check.base, figure)))
        return [clause for _, clause in sorted(found, reverse=True)]


class Guards:
    """The guards of one original model, for any of its subsystems. None stands for no limits."""

    def __init__(self, original: Model, guard: Guard | None, norm: Norm) -> None:
        self._original, self._guard, self._norm = Delivered(original), guard or LIFTED, norm
        self._known: dict[int, list[Check]] = {}
        self._has_ports = isinstance(original, Interconnection)
        self.applies = self._has_ports or (guard is not None and isinstance(norm, Band))

    def around(self, problem: Problem, start: Parameters) -> Guarding:
        """Those of the problem's subsystems, given its best stable start."""
        checks = list(self._outside_band)
        if not self._has_ports:
            return Guarding(checks, [], {}, {}, np.zeros(0))
        # Where the loop's own norm is the goal, closeness to the original subsystem is no aim.
        ports, factor = (
            self._original.ports,
            None if self._norm == PERFORMANCE else self._guard.port_error,
        )
        for index in problem.tuned:
            if index not in self._known:
                self._known[index] = list(self._at_ports(index))
            checks += self._known[index]
        wired = [index for index in problem.tuned if ports.loop.subsystems[index].D.size]
        maps = [port_error(index, *ports.scales(index)) for index in wired]
        whole = ports.poles
        if factor is not None:
            units = problem.guarded([each._replace(limit=1.0) for each in maps], {}, whole)
            errors = units.peaks(start, problem.poles(start), near=0).shares
            errors = np.fmax(errors, max(_LEAST_PORT_ERROR, _OF_WORST * errors.max(initial=0.0)))
            for index, each, base in zip(wired, maps, errors, strict=True):
                change = partial(_grew, f"the error at the ports of {self._name(index)}", "start")
                limited = each._replace(limit=factor * base)
                checks.append(Check(limited, base, partial(self._port_error, index), change))
        own = dict(self._own_poles(problem.tuned)) if self._guard.stable else {}
        names = {index: self._name(index) for index in own}
        # Without a limit these maps only slow a controller down, but keep a network on course.
        shaping = maps if factor is None and len(problem.tuned) > 2 else []
        return Guarding(checks, shaping, own, names, whole)

    def _own_poles(self, tuned: Sequence[int]) -> Iterator[tuple[int, Limits]]:
        loop = self._original.ports.loop
        for index in tuned:
            if is_stable(part := loop.subsystems[index]):
                decay, damping, _ = Limits.around(continuous_poles(poles(part), loop.is_discrete))
                yield index, Limits(_OWN_MARGIN * decay, _OWN_MARGIN * damping, np.inf)

    @cached_property
    def _outside_band(self) -> list[Check]:
        if not isinstance(self._norm, Band) or self._guard.outside_band is None:
            return []
        gain = hinf_norm(self._original.model)
        limited = whole_loop(self._guard.outside_band * gain)
        change = partial(_grew, "the peak gain outside the band", "original")
        return [Check(limited, gain, lambda reduced: hinf_norm(reduced.model), change)] * bool(gain)

    def _at_ports(self, index: int) -> Iterator[Check]:
        ports, guard, name = self._original.ports, self._guard, self._name(index)
        if not ports.loop.subsystems[index].D.size:
            return
        if guard.noise_gain is not None and (gain := ports.noise_gain(index)):
            yield Check(
                response(index, guard.noise_gain * gain),
                gain,
                lambda reduced: reduced.ports.noise_gain(index),
                partial(_grew, f"the noise gain of {name}", "original"),
            )
        shape = ports.loop.subsystems[index].D.shape
        for side in SIDES[: 1 if shape == (1, 1) else 2] if self._in_feedback[index] else ():
            where = name if shape == (1, 1) else f"the {side} of {name}"
            if guard.margin is not None:
                peak = ports.fragility(index, side)
                yield Check(
                    sensitivity(index, side, guard.margin * peak),
                    peak,
                    partial(_fragility, index, side),
                    partial(_margin_fell, where),
                )
            channels = ports.regulated(index, side)
            still = _steady_state(index, side, channels, self._original)
            if guard.steady_state is not None and still > _EXACTLY_REGULATED:
                yield Check(
                    sensitivity(index, side, guard.steady_state * still, channels),
                    still,
                    partial(_steady_state, index, side, channels),
                    partial(_grew, f"the steady-state error at {where}", "original"),
                )

    def _port_error(self, index: int, reduced: Delivered) -> float:
        return self._original.ports.port_error(index, reduced.ports)

    def _name(self, index: int) -> str:
        return label(self._original.ports.loop.subsystems, index)

    @cached_property
    def _in_feedback(self) -> Array:
        """Whether each subsystem's outputs can come back to its inputs. Otherwise S is I."""
        return np.asarray(Loops(self._original.ports.loop).in_feedback)


def _fragility(index: int, side: Side, model: Delivered) -> float:
    return model.ports.fragility(index, side)


def _steady_state(index: int, side: Side, channels: Array, model: Delivered) -> float:
    return block_gain(model.ports.steady_state(index, side), channels)


def _grew(what: str, base: str, before: float, after: float) -> str:
    return f"{what} is {after:.3g}, which is {after / before:.3g} times the {base}'s"


def _margin_fell(where: str, before: float, after: float) -> str:
    return f"the disk margin at {where} fell from {1 / before:.3g} to {1 / after:.3g}"

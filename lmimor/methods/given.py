"""A finished reduced model as the start of a refinement."""

from functools import partial

from lmimor.errors import InputError
from lmimor.measures.norms import is_stable
from lmimor.methods.balancing.blockwise import SubsystemAnalysis
from lmimor.models.cores import with_cores_of
from lmimor.models.interconnection import Interconnection, Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.reduction.orders import Orders
from lmimor.reduction.starts import Builder, Starts
from lmimor.systems.descriptor import proper_form
from lmimor.systems.realization import standard_form
from lmimor.systems.splitting import split_at_boundary
from lmimor.systems.system import System


def given_starts(
    start: Partitioned, method: str, full: Model, others: Builder | None, source: FactoredModel
) -> Starts:
    """The user's reduced model, as the start for `source`, which may be a substitute of `full`."""
    analysis = SubsystemAnalysis(source)
    analysis.method = method
    return Starts(analysis, partial(_at, analysis, start, full, others))


def _at(
    analysis: SubsystemAnalysis,
    given: Partitioned,
    full: Model,
    others: Builder | None,
    orders: Orders,
    thorough: bool,
) -> list[Candidate]:
    source, substitute = analysis._source, analysis._source.model
    if not thorough:  # other orders than the model's own are asked for only to name some that work
        return [] if others is None else Starts.of(others(source)).at(orders, False)
    if isinstance(given.model, Interconnection) and isinstance(substitute.model, Interconnection):
        loop = given.model
        if isinstance(full, Interconnection) and len(orders) > len(full.subsystems):
            loop = with_cores_of(loop, full)
        triples = zip(loop.subsystems, substitute.model.subsystems, orders, strict=True)
        parts = [own if n == own.order else proper_form(part) for part, own, n in triples]
        given = substitute.with_subsystems(parts)
    elif not given.structured:
        given = Partitioned.of(_named(_plain(as_system(given.model), orders[0]), full))
    return [analysis.unbounded(given)]


def _plain(system: System, order: int) -> System:
    """The model, or its stable part if the original's unstable poles were split off."""
    system = proper_form(system)
    if system.order > order and not is_stable(system):
        system = split_at_boundary(system).inner
    if system.order > order:
        raise InputError(
            f"The reduced model has {system.order} stable states, and there is room for "
            f"{order} beside the original's unstable poles. Give one that keeps those poles."
        )
    return standard_form(system) if system.E is not None else system


def _named(system: System, full: Model) -> System:
    """Signals without names take the original's."""
    names = {side: getattr(full, side) for side in ("input_names", "output_names")}
    missing = {side: own for side, own in names.items() if own and getattr(system, side) is None}
    return system.replace(**missing) if missing else system

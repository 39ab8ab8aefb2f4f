"""Poles, Gramians, Hankel singular values and norms.

Each function takes any model that `reduce` takes; an `Interconnection` stands for its closed loop.
A large sparse model with few inputs and outputs is served from low-rank Gramians: see `low_rank`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import sub
from typing import Any, TypeVar

import numpy as np
import scipy.linalg as la

from lmimor.arrays import Array
from lmimor.equations.sparse.adi import adi_factor
from lmimor.equations.sparse.factors import StalledError
from lmimor.errors import InputError, UnstableError, warn
from lmimor.measures.accurate_schur import (
    DOUBTFUL,
    CarefulForm,
    accurate_form,
    accurate_poles,
    enclose,
    is_affordable,
)
from lmimor.measures.low_rank import LowRankModel, dense_is_affordable, suits_low_rank
from lmimor.measures.peak.level_sets import EVERYWHERE, Ends, peak_gain
from lmimor.measures.peak.numerical_order import peak_at_numerical_order
from lmimor.models.interconnection import Interconnection, Model, as_model, as_system
from lmimor.models.partition import Partitioned
from lmimor.resources import blas_threads
from lmimor.systems.descriptor import has_singular_E, proper_form
from lmimor.systems.operators import is_mostly_algebraic, operator_model
from lmimor.systems.realization import standard_form
from lmimor.systems.shifting import checked_alpha, shifted
from lmimor.systems.system import System
from lmimor.systems.triangular import TriangularModel

_Answer = TypeVar("_Answer")
# A peak is found again by the careful route if rounding may have changed it by this share. The
# estimate is cautious, and above a small order the route is slow, so it is then taken only if the
# peak may not even be roughly right.
_ACCURACY, _SMALL_ORDER, _ROUGHLY = 1e-7, 100, 1e-2


def _moved(model: Any, alpha: float | None) -> System:
    system = as_system(model)
    if alpha is None:
        return system
    return shifted(system, checked_alpha(alpha, system.is_discrete), system.is_discrete)


def _differential(model: Model) -> Model:
    """The model, without its algebraic states if they are what makes it large."""
    return proper_form(as_system(model)) if is_mostly_algebraic(model) else model


def _closed(model: Any) -> System:
    """The closed loop. Each invertible E goes first, or it would magnify the loop's rounding."""
    model = as_model(model)
    if isinstance(model, Interconnection) and any(part.E is not None for part in model.subsystems):
        parts = [part if has_singular_E(part) else standard_form(part) for part in model.subsystems]
        model = model.replace(subsystems=parts)
    return as_system(model)


@contextmanager
def _triangular(model: Any, alpha: float | None = None) -> Iterator[TriangularModel]:
    system = _closed(model)
    with blas_threads(system.order):
        # E goes first, or its condition number would magnify the rounding of the shift.
        yield TriangularModel(_moved(standard_form(proper_form(system)), alpha))


def _by_low_rank(
    model: Model,
    compute: Callable[[System], _Answer],
    if_unstable: _Answer | None = None,
    alpha: float | None = None,
) -> _Answer | None:
    """The answer for a large sparse model, or None if the dense route is to give it."""
    if not suits_low_rank(model) or is_mostly_algebraic(model):
        return None
    try:
        return compute(_moved(model, alpha))
    except (StalledError, InputError) as error:
        if isinstance(error, UnstableError) and if_unstable is not None:
            return if_unstable
        if isinstance(error, UnstableError) or not dense_is_affordable(model.order):
            raise
        return None


def poles(model: Any) -> Array:
    """The finite eigenvalues of (A, E), sorted by real part."""
    with _triangular(model) as form:
        return np.sort_complex(accurate_poles(form))


def is_stable(model: Any) -> bool:
    """Whether every pole lies inside the stability region by more than rounding.

    A large sparse model is driven by a random input, which reaches every mode with probability 1.
    The ADI residual shrinks only in the stable modes, so it converges only if all are.
    """
    model = as_model(model)
    if (found := _by_low_rank(model, _damps_a_random_input, False)) is not None:
        return found
    with _triangular(model) as form:
        careful = _careful(form, [model]) if _is_doubtful(form) else None
        return (careful or form).is_stable


def _is_doubtful(form: TriangularModel) -> bool:
    """Whether the Schur form may be wrong about the side of the boundary that a pole is on."""
    return form.sensitivity.condition > DOUBTFUL and not form.is_marginal


def _careful(
    form: TriangularModel, models: Sequence[Model], alpha: float | None = None
) -> CarefulForm | None:
    """The careful form of one model or of the difference of two, whose plain one is `form`."""
    if not is_affordable(form.system):
        return None
    system = reduce(sub, (enclose(model, form.system.is_discrete) for model in models))
    return CarefulForm.of(system if alpha is None else system.shifted(alpha))


def _damps_a_random_input(system: System) -> bool:
    pencil = operator_model(system).pencil
    B = np.random.default_rng(0).standard_normal((pencil.order, 1))
    # Each mode starts with about 1/n of the residual, which must end far below that.
    adi_factor(pencil, B, discrete=system.is_discrete, tolerance=1e-10 / pencil.order)
    return True


def gramians(model: Any) -> tuple[Array, Array]:
    """The controllability and observability Gramians of (E⁻¹A, E⁻¹B, C), for a stable model."""
    system = as_system(model)
    with blas_threads(system.order):
        form = TriangularModel(system)
        form.require_stable(remedy="Only a stable model has Gramians.")
        right = form.controllability_factor * form.scales[:, None]
        left = form.observability_factor / form.scales[:, None]
        return right @ right.T, left @ left.T


def hankel_singular_values(model: Any) -> Array:
    """The square roots of the eigenvalues of PQ, one for each state, largest first.

    Algebraic states have none. Those of a large sparse model are 0 beyond the rank of the factors.
    """
    model = as_model(model)
    if (found := _by_low_rank(model, _low_rank_values)) is not None:
        return found
    with _triangular(model) as plain:
        form = accurate_form(model, plain)
        form.require_stable(remedy="Only a stable model has Hankel singular values.")
        return np.asarray(la.svdvals(form.observability_factor.T @ form.controllability_factor))


def _low_rank_values(system: System) -> Array:
    low_rank = LowRankModel(Partitioned.of(system))
    order = low_rank.operators.pencil.order
    return np.pad(low_rank.values, (0, order))[:order]


def hinf_norm(model: Any, *, alpha: float | None = None) -> float:
    """The H∞ norm, to about nine digits; infinite for an unstable model.

    A stiff or ill-conditioned model is first given better coordinates, in twice the precision.
    Where that fails or would take too long, an `LmimorWarning` says that the norm may be wrong.

    With `alpha` it is the H∞,α norm: the peak gain over |z| ≥ α, or Re s ≥ α in continuous time,
    which is infinite if a pole lies there.

    For a large sparse model it is an estimate: the norm of the model on its significant balanced
    states. An unstable mode that neither the inputs nor the outputs reach then goes unnoticed.
    """
    model = as_model(model)
    found = _by_low_rank(model, _low_rank_hinf_norm, np.inf, alpha)
    return _peak([model], alpha) if found is None else found


def _peak(
    models: Sequence[Model],
    alpha: float | None = None,
    *,
    stable: bool = True,
    band: Ends = EVERYWHERE,
) -> float:
    """The peak gain of one model or of the difference of two; infinite unless `stable` as asked."""
    models = [_differential(model) for model in models]
    systems = [_closed(model) for model in models]
    whole = reduce(sub, systems)
    if alpha is None and (found := peak_at_numerical_order(systems, band)) is not None:
        return found
    with _triangular(whole, alpha) as form:
        doubtful, noise = _is_doubtful(form), form.sensitivity.noise
        if not doubtful:
            if (stable and not form.is_stable) or form.sensitivity.condition > DOUBTFUL:
                return np.inf
            peak = peak_gain(form, band=band)
            if noise <= (_ACCURACY if form.system.order <= _SMALL_ORDER else _ROUGHLY) * peak:
                return peak
        careful = _careful(form, models, alpha)
        if careful is not None:
            if doubtful and (careful.marginal or (stable and not careful.is_stable)):
                return np.inf
            peak = peak_gain(TriangularModel(careful.image), band=band)
            # A difference that vanishes is known to far less than the rounding in either model.
            if careful.resolution <= _ROUGHLY * max(peak, 0.0 if doubtful else noise):
                return peak
        elif not doubtful:
            if noise <= _ROUGHLY * peak or not is_affordable(form.system):
                return peak
        else:
            peak = peak_gain(form, band=band) if form.is_stable or not stable else np.inf
        warn(
            f"The peak gain of {peak:.6g} may be wrong: a pole is too near the stability boundary, "
            "or the model too stiff or ill-conditioned, for double precision to tell at "
            f"{form.system.order:,} states. Give it in better coordinates, such as modal ones."
        )
        return peak


def _low_rank_hinf_norm(system: System) -> float:
    return _peak([LowRankModel(Partitioned.of(system)).substitute.model])


def h2_norm(model: Any, *, alpha: float | None = None) -> float:
    """The H2 norm; infinite for an unstable model, and for a continuous one with D ≠ 0.

    With `alpha` it is the H2,α norm, taken on |z| = α, or on Re s = α in continuous time.
    """
    model = as_model(model)
    if (found := _by_low_rank(model, _low_rank_h2_norm, np.inf, alpha)) is not None:
        return found
    with _triangular(model, alpha) as plain:
        if plain.system.D.any() and not plain.system.is_discrete:
            return np.inf
        form = accurate_form(model, plain, alpha)
        system = form.system
        if not form.is_stable:
            return np.inf
        return float(la.norm(np.append(system.C @ form.controllability_factor, system.D)))


def _low_rank_h2_norm(system: System) -> float:
    pencil, B, C, D, dt = operator_model(system)
    if D.any() and not dt:
        return np.inf
    Lp = adi_factor(pencil, B, discrete=bool(dt))[0]
    return float(la.norm(np.append(C @ Lp, D)))


def difference(original: Any, reduced: Any) -> System:
    """G - Gr, of the closed loops."""
    return _closed(original) - _closed(reduced)


def hinf_error(original: Any, reduced: Any, *, alpha: float | None = None) -> float:
    """The H∞ or H∞,α norm of the difference of two models."""
    models = [_differential(as_model(model)) for model in (original, reduced)]
    if dense_is_affordable(sum(model.order for model in models)):
        return _peak(models, alpha)
    return hinf_norm(as_system(original) - as_system(reduced), alpha=alpha)


def linf_error(original: Any, reduced: Any) -> float:
    """The peak gain of the difference on the stability boundary; infinite if a pole lies there."""
    return _peak([as_model(original), as_model(reduced)], stable=False)


def band_error(original: Any, reduced: Any, ends: Ends) -> float:
    """The peak gain of the difference between two frequencies, on the scale of `peak_gain`."""
    return _peak([as_model(original), as_model(reduced)], stable=False, band=ends)

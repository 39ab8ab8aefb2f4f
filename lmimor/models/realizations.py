"""Balanced and minimal realizations of any model that `reduce` takes."""

from numbers import Real
from typing import Any

from lmimor.errors import InputError
from lmimor.models.interconnection import as_system
from lmimor.systems.minimal import balanced_form, minimal_form
from lmimor.systems.system import System


def balanced_realization(model: Any) -> System:
    """The same transfer function in states whose two Gramians are diag(Hankel singular values).

    Assumes: a stable model. States whose values are lost in rounding cannot be balanced and are
    left out, so the result is minimal.
    Reference: the square-root method of Tombs and Postlethwaite (1987).
    """
    return balanced_form(as_system(model))


def minimal_realization(model: Any, tol: float = 1e-12) -> System:
    """The model without its uncontrollable and unobservable states. It may be unstable.

    Algebraic states go too. Repeated blocks of A are merged first, and what a conversion has left
    of zeros beside an integrator is cleared.
    The stable part loses the states whose Hankel singular values are at most `tol` times its
    largest, or are rounding noise. The part on and beyond the stability boundary goes through an
    orthogonal staircase, in which a coupling below `tol` times the size of its matrix is zero.
    The result's response is compared with the model's, in each channel and across the range of the
    poles. If they differ, as they can for a stiff model, hidden poles are eliminated one at a time
    under the same comparison, and a state that cannot go safely stays. A `tol` above the default
    allows the error of the truncation that it asks for.
    A model that loses no state is returned as it is.
    """
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 <= float(tol) < 1:
        raise InputError(f"tol is {tol!r}. It is relative: give a number from 0 to below 1.")
    return minimal_form(as_system(model), tol)

"""What rounding can do to a large network, bounded by its sparse Gramians alone.

Finding its least damped poles would cost more than all else. But the Gramians bound their decay
rate, and a relative error in A is magnified by about the inverse of that.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lmimor.arrays import EPS, Array, Matrix, scaled
from lmimor.certificates.gramian_check import CheckedGramians, Gramians
from lmimor.certificates.measured import closing_condition
from lmimor.errors import CertificateError
from lmimor.models.interconnection import closed_loop_matrices
from lmimor.models.partition import Partitioned
from lmimor.systems.system import System

# The relative rounding error that is allowed for in each entry of a reduced network.
_ENTRY_ERROR = 256 * EPS
_DECAY_RATES = 10.0 ** -np.arange(1, 16)
# Slower decay than this is what makes rounding matter.
_SLOW_RATES = _DECAY_RATES[4:]


def network_rounding(proof: CheckedGramians) -> float:
    """What rounding in forming a truncation may add to its error."""
    rate = next(filter(proof.proves_decay, _SLOW_RATES), EPS)
    return float(max(np.sqrt(EPS), _ENTRY_ERROR / rate) * proof.values.max(initial=0.0))


def require_harmless_closing(
    models: Sequence[Partitioned], proof: CheckedGramians | None, allowed: float
) -> None:
    """Refuse loops whose closing rounds by more than is `allowed` for in the bound."""
    error = EPS * max(closing_condition(each.model) for each in models)
    if error <= _ENTRY_ERROR:
        return
    if proof is not None:
        rate = next(filter(proof.proves_decay, _DECAY_RATES), EPS)
        if error / rate * proof.values.max(initial=0.0) <= allowed:
            return
    raise CertificateError(
        f"Closing an algebraic loop leaves a relative error of {error:.1g}, more than the bound "
        "allows for, so the certificate proves nothing."
    )


def differs_by_rounding(
    proof: CheckedGramians, truncated: Partitioned, reduced: Partitioned, allowed: float
) -> bool:
    """Whether the delivered network is within `allowed` of the truncation, by the Gramians.

    This spares another machine, which rounds differently, a dense measurement. The distance is

        C (zI - A)⁻¹ ΔA (zI - Ar)⁻¹ Br + C (zI - A)⁻¹ ΔB + ΔC (zI - Ar)⁻¹ Br + ΔD.

    Let both models satisfy the kept part of the inequalities, with a decay rate r. Then
    C (zI - A)⁻¹ Q^(-1/2) and P^(-1/2) (zI - Ar)⁻¹ Br have gains of about √(2/r) at most. So a
    change counts with the weights of the Gramians, and no weak state can move to the boundary.
    """
    first, second = truncated.standard().model, reduced.standard().model
    if not proof.statement.sparse or truncated.blocks != reduced.blocks or not truncated.order:
        return False
    if isinstance(first, System) or isinstance(second, System):
        return False
    kept = np.flatnonzero(proof.statement.model.kept(truncated.blocks))
    gramians = Gramians(*(sp.csr_array(X)[kept][:, kept] for X in proof.gramians))
    try:
        both = [
            CheckedGramians(replace(proof.statement, model=model), gramians)
            for model in (truncated, reduced)
        ]
    except CertificateError:
        return False
    unit = np.sqrt(proof.statement.frequency or 1.0)
    seen, driven = (_envelope(X) / unit for X in (gramians.Q, gramians.P))
    inputs, outputs = np.ones(first.n_inputs), np.ones(first.n_outputs)
    sides = ((seen, driven), (seen, inputs), (outputs, driven), (outputs, inputs))
    pairs = zip(*(closed_loop_matrices(loop, sparse=True) for loop in (first, second)), strict=True)
    change = sum(
        _norm_above(scaled(left, X - Y, right))
        for (X, Y), (left, right) in zip(pairs, sides, strict=True)
    )
    # The bilinear map of a continuous model accounts for a further factor of four.
    rate = max(8 * change / allowed, EPS) if allowed > 0 else np.inf
    return bool(rate < 0.1) and all(each.proves_decay(rate, all) for each in both)


def state_weights(proof: CheckedGramians) -> tuple[Array, Array]:
    """How strongly each state is seen, and how strongly it is driven."""
    return np.sqrt(proof.gramians.S.diagonal()), np.sqrt(proof.gramians.R.diagonal())


def _envelope(X: Matrix) -> Array:
    """Weights w with X ≤ diag(w²), by diagonal dominance at a unit diagonal."""
    root = np.sqrt(X.diagonal())
    return np.asarray(np.sqrt(root * (abs(X) @ (1 / root))))


def _norm_above(X: Matrix) -> float:
    rows, columns = (np.max(abs(X).sum(axis=axis), initial=0.0) for axis in (0, 1))
    return float(np.sqrt(rows) * np.sqrt(columns))

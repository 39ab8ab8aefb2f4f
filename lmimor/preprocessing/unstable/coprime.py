"""Reduce the stable coprime factors of a model, and divide them again."""

from dataclasses import replace

import scipy.linalg as la

from lmimor.measures.error_norms import Coprime, Norm
from lmimor.models.interconnection import Model, as_system
from lmimor.models.partition import Partitioned
from lmimor.preprocessing.unstable.base import StableSubstitute
from lmimor.progress import stage
from lmimor.reduction.candidate import Candidate
from lmimor.reduction.factorizations import FactoredModel
from lmimor.resources import blas_threads
from lmimor.systems.coprime import from_right_coprime_factors, right_coprime_factors
from lmimor.systems.realization import standard_form


class CoprimeFactors(StableSubstitute):
    """With G = N M⁻¹ and N*N + M*M = I, the method reduces [N; M], and Gr = Nr Mr⁻¹.

    Assumes: the inputs reach every unstable mode, and the outputs show those on the boundary.
    Bound: the method's, on ‖[N; M] - [Nr; Mr]‖∞. It says nothing about G - Gr.
    """

    name = "the coprime factors"
    _rounding_name = "division"

    def __init__(self, source: FactoredModel) -> None:
        self._original = source.model.closed_loop()
        with stage("computing coprime factors"), blas_threads(self._original.order):
            factors = right_coprime_factors(self._original)
        super().__init__(source, source.derived(Partitioned.of(factors)))
        # The proof takes the factors whose M has a positive definite feedthrough.
        self._turn = la.polar(factors.D[self._original.n_outputs :])[0].T
        self.caveat = (
            f'With unstable="coprime" the method is given [N; M], of {factors.n_outputs} outputs. '
        )

    def _restore(self, reduced: Model) -> Model:
        ratio = from_right_coprime_factors(as_system(reduced), self._original.n_outputs)
        return self._original.replace(A=ratio.A, B=ratio.B, C=ratio.C, D=ratio.D, E=None)

    def _rounding(self, result: Candidate, reduced: Model) -> float:
        return 0.0  # the bound is proven on the quotient as it is stored

    def norm(self, inner: Norm) -> Norm:
        return Coprime()

    def _treated(self, result: Candidate, inner: Candidate) -> Candidate:
        note = (
            "Reduced the normalized right coprime factors of G = N M⁻¹. The error is that of "
            "[N; M], not of G."
        )
        if result.model is self.given.model.model:
            return replace(result, notes=(note,))
        factors, outputs = standard_form(as_system(inner.model)), self._original.n_outputs
        feedback = -factors.C[outputs:], factors.D[outputs:] @ self._turn
        return replace(result, notes=(note,), norm=Coprime(feedback=feedback))

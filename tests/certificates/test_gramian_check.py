import numpy as np
import pytest

import lmimor
from lmimor.certificates.gramian_check import CheckedGramians, Gramians, Statement
from lmimor.models.partition import Partitioned
from tests.support import diagonal

MODEL = Partitioned.of(diagonal(0.5, -0.5, 0.0, dt=1))
GOOD = 5 * np.eye(3)


def prove(P=GOOD, R=GOOD, kind="extended", frequency=None, model=MODEL):
    return CheckedGramians(Statement(model, kind, frequency, False), Gramians(P, R, P, R))


def test_a_repeated_value_counts_once():
    assert prove().bound((1,)) == pytest.approx(10)
    distinct = np.diag([5.0, 6, 7])
    assert prove(distinct, distinct).bound((1,)) == pytest.approx(26)


def test_only_kept_states_may_be_coupled():
    coupled = GOOD + np.array([[0, 0.1, 0], [0.1, 0, 0], [0, 0, 0]])
    assert prove(R=coupled).bound((2,)) == pytest.approx(10)
    with pytest.raises(lmimor.CertificateError, match="couples a discarded state"):
        prove(R=coupled).bound((1,))
    for one_sided in (np.triu(coupled), np.tril(coupled)):
        assert prove(R=one_sided).bound((2,)) == pytest.approx(10)
        with pytest.raises(lmimor.CertificateError, match="couples a discarded state"):
            prove(R=one_sided).bound((1,))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"P": GOOD / 5}, "strict extended"),
        ({"P": np.eye(2)}, "order 3"),
        ({"R": np.full(3, 5.0)}, "order 3"),
        ({"R": GOOD + 0j}, "not real"),
        ({"P": GOOD + 1e-9 * np.eye(3, k=1)}, "symmetric"),
        ({"kind": "generalized", "R": GOOD + 1e-9 * np.eye(3, k=1)}, "symmetric"),
        ({"P": GOOD * np.nan}, "finite"),
        ({"kind": "other"}, "kind"),
        ({"kind": "generalized", "P": 2 * GOOD}, "P is not R"),
        ({"frequency": 1.0}, "time domain"),
        ({"model": Partitioned.of(diagonal(-1, -2, -3))}, "time domain"),
        ({"model": Partitioned.of(diagonal(1, 2, 3)), "frequency": -1.0}, "time domain"),
    ],
)
def test_flawed_gramians_make_no_proof(changes, message):
    with pytest.raises(lmimor.CertificateError, match=message):
        prove(**changes)


def test_an_unstable_model_has_no_proof_although_its_lyapunov_inequality_holds():
    R = np.array([[-1.0]])  # R - 4R - 1 > 0
    with pytest.raises(lmimor.CertificateError, match="strict"):
        prove(R, R, "generalized", model=Partitioned.of(diagonal(2.0, dt=1)))


def test_equality_is_not_enough():
    model, R = Partitioned.of(diagonal(0.0, dt=1)), np.eye(1)
    assert prove(R + 1e-12, R + 1e-12, model=model).bound((0,)) == pytest.approx(2)
    with pytest.raises(lmimor.CertificateError, match="strict"):
        prove(R, R, model=model)


def test_the_mass_matrix_counts():
    with pytest.raises(lmimor.CertificateError, match="strict"):
        prove(model=Partitioned.of(MODEL.model.replace(E=0.4 * np.eye(3))))


@pytest.mark.parametrize("kind", ["generalized", "extended"])
def test_decay_is_proved_up_to_the_spectral_radius(kind):
    assert prove(kind=kind).proves_decay(0.99)
    assert not prove(kind=kind).proves_decay(1.01)

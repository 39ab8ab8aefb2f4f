import pickle

import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from lmimor import InputError, Interconnection, System, feedback, hinf_norm, parallel, series
from tests.support import diagonal, matrices, random_system, seeds, transfer

POINT = 0.3 + 1.1j


def peer(system):
    return control.ss(*matrices(system), system.dt)


def gain(D, name=None):
    return System([], [], [], D, name=name)


@given(seeds, st.sampled_from([0, 0.1]), st.sampled_from([-1, 1]))
def test_helpers_match_python_control(seed, dt, sign):
    G, K, H = (random_system(seed + k, 3 + k, 2 + k % 2, 3 - k % 2, dt, True) for k in range(3))
    for ours, theirs in [
        (feedback(G, K, sign), control.feedback(peer(G), peer(K), sign)),
        (series(G, K, H), control.series(peer(G), peer(K), peer(H))),
        (parallel(G, H), control.parallel(peer(G), peer(H))),
    ]:
        assert_allclose(transfer(ours, POINT), theirs(POINT), rtol=1e-8)
        assert (ours.dt, ours.order) == (dt, theirs.nstates)


@given(seeds, st.booleans(), st.booleans())
def test_general_wiring_with_algebraic_loops(seed, sparse_wiring, sparse_part):
    rng = np.random.default_rng(seed)
    parts = [random_system(rng, 3, 2, 1, 0, True), gain([[0.5], [2]]), diagonal(1, -2)]
    form = sp.csr_array if sparse_part else np.array
    parts[2] = parts[2].replace(A=form(parts[2].A), E=[[2, 1], [0, 3]])
    K, H, F = (rng.standard_normal(shape) for shape in [(4, 4), (4, 2), (3, 4)])
    loop = Interconnection(parts, *map(sp.coo_matrix if sparse_wiring else np.array, (K, H, F)))
    G = la.block_diag(*(transfer(part, POINT) for part in parts))
    assert_allclose(transfer(loop, POINT), F @ la.solve(np.eye(4) - G @ K, G @ H), rtol=1e-8)
    assert (loop.orders, loop.n_inputs, loop.n_outputs) == ((3, 0, 2), 2, 3)


def test_a_number_as_controller_stabilizes_a_plant():
    assert hinf_norm(feedback(diagonal(1), 3)) == pytest.approx(0.5)
    G = random_system(0, 3, 2, 2, dt=0.1)
    assert_allclose(transfer(feedback(G, 1), POINT), control.feedback(peer(G), np.eye(2))(POINT))


def test_a_nested_loop_is_one_subsystem():
    chain = series(feedback(diagonal(0), diagonal(-1)), diagonal(-2))
    assert chain.orders == (2, 1)
    assert transfer(chain, 1).item() == pytest.approx(2 / 9)


def test_large_gains_are_not_taken_for_ill_posed_loops():
    assert series(gain(1e20), gain(1e20)).closed_loop().D.item() == pytest.approx(1e40)
    assert feedback(gain(1e20), gain(1e-20)).closed_loop().D.item() == pytest.approx(0.5e20)


def test_a_long_chain_closes_sparsely():
    closed = Interconnection(
        [diagonal(*-np.arange(1, 12))] * 100, sp.eye_array(100, k=1)
    ).closed_loop()
    assert closed.A.nnz == 1100 + 99 * 121


def test_names_pickling_and_immutability():
    G = System(-1, 1, 1, input_names="force", output_names="speed")
    K = System(-2, 1, 1, input_names="error", output_names="command")
    assert Interconnection([G, K]).closed_loop().input_names == ("force", "error")
    assert Interconnection([G, G]).input_names is None
    loop = pickle.loads(pickle.dumps(series(G, K)))
    assert (loop.input_names, loop.output_names) == (("force",), ("command",))
    assert loop.replace(subsystems=[G, diagonal(-1, -2)]).orders == (1, 2)
    assert repr(loop).startswith("Interconnection(2 subsystems, 1 + 1 states")
    with pytest.raises(ValueError, match="read-only"):
        loop.coupling[0, 0] = 1
    with pytest.raises(AttributeError):
        loop.coupling = 0


LAG, WIDE = diagonal(-1), System(-1, [1, 1], 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: feedback(gain(49, "Valve"), gain(-1 / 49)),
            r"0 \(Valve\), subsystem 1 is ill-posed",
        ),
        (lambda: Interconnection([LAG, gain(1)], np.eye(2)), "through subsystem 1 is ill-posed"),
        (
            lambda: series(LAG.replace(name="Pump"), diagonal(0, dt=0.1)),
            r"\(Pump\) has dt=0 .* dt=0.1",
        ),
        (lambda: Interconnection([]), "one or more models"),
        (lambda: Interconnection(LAG), "Pass a list"),
        (lambda: Interconnection([LAG], np.eye(2)), "coupling has shape"),
        (lambda: Interconnection([LAG], np.nan), "coupling has 1 entries"),
        (lambda: Interconnection([LAG], inputs=np.eye(2)), "inputs has shape"),
        (lambda: Interconnection([LAG], outputs=np.eye(2)), "outputs has shape"),
        (lambda: feedback(WIDE, LAG), "controller needs 1 inputs and 2 outputs"),
        (lambda: feedback(LAG, LAG, "-"), "sign is '-'"),
        (lambda: series(LAG, WIDE), "subsystem 1 has 2 inputs"),
        (lambda: series([LAG, LAG, LAG]), "its own argument"),
        (lambda: parallel(LAG, WIDE), "subsystem 1 has 2 and 1"),
        (parallel, "No models"),
    ],
)
def test_bad_wiring_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()

import subprocess
import sys

import control
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from scipy import signal

import lmimor
from lmimor import InputError, LmimorError, LmimorWarning, System
from lmimor.models.export import to_control, to_pymor, to_scipy
from lmimor.models.interconnection import as_system
from tests.support import diagonal, random_system, seeds, transfer

POINT = 0.3 + 2j


def to_fraction(model):
    return to_control(model, transfer_function=True)


def value(theirs):
    """G(POINT), as far as possible by the other library."""
    if isinstance(theirs, control.LTI):
        return theirs(POINT, squeeze=False)
    if isinstance(theirs, signal.StateSpace):
        return transfer(System(theirs.A, theirs.B, theirs.C, theirs.D), POINT)
    return theirs.transfer_function.eval_tf(POINT)


EXPORTS = [to_control, to_fraction, to_scipy, to_pymor]


@pytest.mark.slow
@given(seeds)
@pytest.mark.parametrize("export", EXPORTS)
def test_there_and_back(export, seed):
    G = random_system(seed, 4, 3, 2, dt=(0, 0.1, 1)[seed % 3], feedthrough=seed % 2)
    theirs = export(G)
    back = as_system(theirs)
    assert value(theirs) == pytest.approx(transfer(G, POINT), rel=1e-8)
    assert transfer(back, POINT) == pytest.approx(transfer(G, POINT), rel=1e-8)
    assert (back.order, repr(back.dt)) == (4, repr(G.dt))


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (System([], [], [], [[3, 4]]), [3, 4]),
        (System(-2, 2, 1, E=2), 1 / (POINT + 1)),
        (System(-sp.eye_array(2), [1, 1], [1, 1], E=np.diag([1, 0])), 1 / (POINT + 1) + 1),
        (System(-1e6, 1e-9, 1e-9), 1e-18 / (POINT + 1e6)),
        (diagonal(0, 1), 1 / POINT + 1 / (POINT - 1)),
        (lmimor.feedback(diagonal(-1), 2), 1 / (POINT + 3)),
    ],
)
def test_kinds_of_model(export, model, expected):
    assert value(export(model)).ravel() == pytest.approx(np.ravel(expected), rel=1e-9, abs=0)


def test_sample_times_follow_each_convention():
    unknown, continuous = diagonal(0.5, dt=True), diagonal(-1)
    for export in (to_control, to_fraction, to_scipy):
        assert export(unknown).dt is True
        assert as_system(export(unknown)).dt is True
    assert to_control(continuous).dt == to_pymor(continuous).sampling_time == 0
    assert isinstance(to_scipy(continuous), signal.lti)
    assert signal.dstep(to_scipy(diagonal(0.5, dt=2)), n=3)[0].tolist() == [0, 2, 4]
    with pytest.raises(InputError, match="pyMOR needs the sampling period"):
        to_pymor(unknown)


@pytest.mark.parametrize("export", [to_control, to_fraction])
def test_names_are_kept(export):
    G = System(-1, 1, 1, input_names="force", output_names="speed", name="car")
    back = as_system(export(G))
    assert (back.input_names, back.output_names, back.name) == (("force",), ("speed",), "car")
    with pytest.warns(LmimorWarning, match="dots became underscores"):
        assert export(G.replace(input_names="car.force")).input_labels == ["car_force"]


def test_pymor_gets_sparse_matrices_and_others_get_copies():
    heat = lmimor.examples.heat_2d(5)
    assert to_pymor(heat).A.sparse
    G = diagonal(-1)
    to_control(G).A[0, 0] = to_scipy(G).A[0, 0] = 5
    assert G.A.item() == -1


def test_polynomials_that_lose_the_response_are_refused():
    with pytest.raises(InputError, match="degree 150 cannot hold"):
        to_fraction(diagonal(*np.linspace(0.5, 0.999, 150), dt=1))


@pytest.mark.parametrize(
    ("export", "module", "package"),
    [(to_control, "control", "control"), (to_pymor, "pymor.models.iosys", "pymor")],
)
def test_a_missing_library_gets_its_install_command(export, module, package, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(LmimorError, match=f"pip install {package}$"):
        export(diagonal(-1))


@pytest.mark.slow
def test_transfer_matrices_need_no_slycot():
    script = """
import sys
sys.modules["slycot"] = None
import lmimor.plotting
assert not {"control", "pymor", "matplotlib"} & set(sys.modules)
import control
from lmimor.models.export import as_system, to_control
G = control.tf([[[1], [2]], [[3], [1, 0]]], [[[1, 1], [1, 1]], [[1, 2], [1, 3]]])
assert as_system(G).order == 3
assert abs(to_control(G, transfer_function=True)(2j) - G(2j)).max() < 1e-10
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

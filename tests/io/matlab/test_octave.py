"""Files exchanged with GNU Octave."""

import shutil
import subprocess

import numpy as np
import pytest

import lmimor
from lmimor.io import load, save
from tests.io.matlab.test_loops import assert_identical, loop
from tests.io.test_round_trip import assert_same, stored_loop

pytestmark = pytest.mark.skipif(not shutil.which("octave"), reason="octave is not installed")

SCRIPT = """
load ours.mat
assert(issparse(A) && issparse(E) && isequal(full(A), [0.5 0.25; 0 -0.5]));
assert(isequal(full(E), diag([2 4])) && isequal(B, [1; 2]) && isequal(C, [3 4]));
assert(D == 0.125 && Ts == 0.1 && strcmp(name, 'plant') && isequal(input_names, {'force'}));
assert(isequal(output_names, {'θ'}));
save -v7 back.mat
clear
load loop.mat
assert(isequal(size(subsystems), [1 3]) && strcmp(subsystems(2).name, 'K'));
assert(strcmp(subsystems(1).output_names{1}, 'θ') && subsystems(1).Ts == 0.1);
assert(isempty(subsystems(2).E) && isequal(size(coupling), [3 4]) && direct == 1);
save -v7 loop_back.mat
clear
A = [-1 1/3; 0 -2]; B = [1 2; 3 4]; C = [5 6]; E = sparse([2 1; 0 3]); Ts = 0.25; name = 'rod';
save -v4 v4.mat
input_names = {'u', 'flow'}; unrelated = struct('f', {1, 'two', {3}}); steps = 1:5;
Axes = ['ab'; 'cd'];
save -v6 v6.mat
save -v7 v7.mat
save text.mat
save -binary binary.mat
save -zip zipped.mat
plant = struct('name', name, 'note', ['ab'; 'cd'], 'A', A, 'B', B, 'C', C, 'E', E, 'Ts', Ts);
save -v6 struct6.mat plant
save -v7 struct7.mat plant
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("octave")
    save(folder / "ours.mat", stored_loop().subsystems[0])
    save(folder / "loop.mat", loop())
    (folder / "exchange.m").write_text(SCRIPT, encoding="utf-8")
    command = ["octave", "--no-gui", "--norc", "--no-history", "--quiet", "exchange.m"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    return folder


def test_our_file_comes_back_through_octave(folder):
    assert_same(load(folder / "back.mat"), stored_loop().subsystems[0])
    assert_identical(load(folder / "loop_back.mat"), loop())


@pytest.mark.parametrize("name", ["v4", "v6", "v7", "struct6", "struct7"])
def test_files_from_octave(folder, name):
    model = load(folder / f"{name}.mat")
    np.testing.assert_array_equal(model.A, [[-1, 1 / 3], [0, -2]])
    np.testing.assert_array_equal(model.B, [[1, 2], [3, 4]])
    np.testing.assert_array_equal(model.E, [[2, 1], [0, 3]])
    assert (model.C.tolist(), model.dt, model.name) == ([[5, 6]], 0.25, "rod")
    assert model.input_names == (("u", "flow") if name in ("v6", "v7") else None)


@pytest.mark.parametrize("name", ["text", "binary", "zipped"])
def test_formats_of_octave_alone(folder, name):
    with pytest.raises(lmimor.InputError, match=r"Octave's.*save -v7"):
        load(folder / f"{name}.mat")

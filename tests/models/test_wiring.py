import control
import pytest
from hypothesis import given

import lmimor
from lmimor import InputError, System
from lmimor.models.wiring import interconnect
from tests.support import assert_certified, random_system, seeds, transfer


def block(seed, inputs, outputs, order=3, dt=0):
    # python-control solves no algebraic loop, so of two blocks in a row only one has a D.
    G = random_system(seed, order, len(inputs), len(outputs), dt, feedthrough=seed % 2)
    return control.ss(G.A, G.B, 0.1 * G.C, 0.1 * G.D, dt, inputs=inputs, outputs=outputs)


def lag(source, target, **options):
    return System(-1, 1, 1, input_names=source, output_names=target, **options)


def assert_same(loop, reference):
    assert transfer(loop, 2j) == pytest.approx(reference(2j, squeeze=False), rel=1e-9, abs=1e-12)


@given(seeds)
@pytest.mark.parametrize("outputs", [["y"], ["e", "v", "y"], ["y", "u", "e"]])
def test_a_loop_is_that_of_python_control(outputs, seed):
    dt = 0.1 * (seed % 2)
    parts = [block(seed, ["v"], ["y"], 4, dt), block(seed + 1, ["e"], ["u"], 2, dt)]
    junctions = [
        control.summing_junction(["r", "-y"], "e"),
        control.summing_junction(["u", "d"], "v"),
    ]
    reference = control.interconnect(parts + junctions, inputs=["r", "d"], outputs=outputs)
    for loop in (
        interconnect([junctions[0], *parts, junctions[1]], ["r", "d"], outputs),
        interconnect(parts, ["r", "d"], outputs, {"e": ["r", "-y"], "v": ["+u", "d"]}),
    ):
        assert_same(loop, reference)
        assert (loop.orders, loop.dt) == ((4, 2), dt)
        assert (loop.input_names, loop.output_names) == (("r", "d"), tuple(outputs))


def test_a_base_name_stands_for_a_vector():
    parts = [
        block(0, ["u[0]", "u[1]"], ["y[0]", "y[1]"]),
        block(1, ["e[0]", "e[1]"], ["u[0]", "u[1]"]),
    ]
    junction = control.summing_junction(["r", "-y"], "e", dimension=2)
    reference = control.interconnect([*parts, junction], inputs="r", outputs=["y", "e"])
    assert_same(interconnect([*parts, junction], "r", ["y", "e"]), reference)
    loop = interconnect(parts, "r", ["y", "e"], {"t": "r", "e": ["t", "-y"]})
    assert_same(loop, reference)
    assert loop.input_names == ("r[0]", "r[1]")
    with pytest.raises(InputError, match=r"equally many entries.*'y\[0\]' has 1"):
        interconnect(parts, "r", "y", {"e": ["r", "-y[0]"]})


def test_an_input_that_is_an_output_adds_no_subsystem():
    parts = [block(0, ["u"], ["y"], 6), block(1, ["e"], ["u"], 4)]
    loop = interconnect(parts, "r", ["r", "e", "y"], {"e": ["r", "-y"]})
    gain = parts[0](1j) * parts[1](1j)
    assert transfer(loop, 1j)[:, 0] == pytest.approx([1, 1 / (1 + gain), gain / (1 + gain)])
    result = lmimor.reduce(loop, (4, 2), objective="trace")
    assert result.model.orders == (4, 2)
    assert_certified(loop, result)


def test_subsystems_are_left_as_they_are():
    parts = (lag("u", "y"), lag("e", "u"))
    assert interconnect(parts, "r", "y", {"e": ["r", "-y"]}).subsystems == parts


def test_gains_become_wiring_unless_there_is_nothing_else():
    gain = System([], [], [], 3, input_names="e", output_names="u")
    loop = interconnect([gain, lag("u", "y")], "r", "y", {"e": ["r", "-y"]})
    assert (loop.orders, transfer(loop, 0).item()) == ((1,), pytest.approx(3 / 4))
    assert pytest.approx(0.75) == interconnect([gain], "r", "u", {"e": ["r", "-u"]}).closed_loop().D
    assert interconnect([gain.replace(dt=0.5), lag("u", "y", dt=True)], "e", "y").dt == 0.5


def test_ignored_inputs_are_zero_and_ignored_outputs_dropped():
    G = block(0, ["u", "d"], ["y", "spare"])
    assert_same(interconnect([G], "u", "y", ignore=["d", "spare"]), G[0, 0])


def test_a_long_chain_has_sparse_wiring():
    chain = [lag(f"s{index}", f"s{index + 1}") for index in range(1001)]
    loop = interconnect(chain, "s0", ["s1", "s1001", "s0"])
    assert loop.coupling.nnz == 1000
    assert lmimor.frequency_response(loop, [0])[0, :, 0] == pytest.approx([1, 1, 1])


@pytest.mark.parametrize(
    ("parts", "arguments", "message"),
    [
        ([lag("forse", "y", name="G")], ("force", "y"), r"'forse' of subsystem 0 \(G\).*'force'"),
        ([lag("u", "y")], ("u", "z"), "'z' of `outputs` is unknown"),
        ([lag("u", "y")], ("r", "y", {"u": ["r", "-x"]}), "'x' of the sum 'u' is unknown"),
        ([lag("u", "y")], (["u", "d"], "y"), "'d' of `inputs` is unused"),
        ([lag("u", "y"), lag("u", "x")], ("u", "y"), "'x' of subsystem 1 is unused"),
        ([lag("u", "y"), lag("u", "y")], ("u", "y"), "twice, by subsystem 0 and by subsystem 1"),
        ([lag("u", "y")], ("u", "y", {"u": ["y"]}), "twice, by `inputs` and by the sum"),
        ([lag("u", "y")], ("r", "y", {"u": ["r", "u"]}), "loop through 'u'"),
        ([lag("u", "y")], ("r", "y", ["u"]), "sums is"),
        ([lag("u", "y")], ("r", "y", {"u": []}), "The sum 'u' is empty"),
        ([lag("u", "y")], (1, "y"), "inputs is 1"),
        ([lag("u", "x"), lag("x", "y", dt=1)], ("u", "y"), "sample times differ"),
        ([System(-1, 1, 1)], ("u", "y"), "subsystem 0 have no names"),
        ([], ("u", "y"), "one or more models"),
    ],
)
def test_faulty_wiring_is_refused(parts, arguments, message):
    with pytest.raises(InputError, match=message):
        interconnect(parts, *arguments)

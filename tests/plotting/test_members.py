import pytest
from matplotlib.figure import Figure

import lmimor
from lmimor import plotting
from tests.families import QUICK, loops, reduced


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_each_member_has_its_figures():
    result = reduced("performance")
    drawn = curves(plotting.members(result, Figure().add_subplot()))
    assert list(drawn["bound"][:, 1]) == [each.bound for each in result.members]
    assert drawn["original loop"][:, 1] == pytest.approx(list(map(lmimor.hinf_norm, loops())))
    assert drawn["measured norm"][:, 1] == pytest.approx(list(map(lmimor.hinf_norm, result.model)))
    with pytest.raises(lmimor.InputError, match="no members"):
        plotting.members(result.members[0])


@pytest.mark.parametrize("model", [loops()[1], loops(2, 1)])
def test_the_norm_is_drawn_against_the_controllers_order(model):
    analysis = lmimor.analyze(model, goal="performance", **QUICK)
    ax = plotting.bounds(analysis, [(None, 1), (None, 0)], Figure().add_subplot())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("order of controller", "H∞ norm of the loop")
    assert list(ax.lines[0].get_xdata()) == [0, 1]
    assert f"original loop: {lmimor.hinf_norm(loops()[1]):.4g}" in curves(ax)
    with pytest.raises(lmimor.InputError, match="needs orders"):
        plotting.bounds(analysis)


def test_a_response_names_the_member_and_what_is_bounded():
    ax = plotting.frequency_response(loops(), reduced("performance"), ax=Figure().add_subplot())
    assert "member 1, order 3" in curves(ax)
    assert any(label.endswith("on the reduced loop") for label in curves(ax))

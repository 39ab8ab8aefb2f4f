"""Programs written against version 0.1.0 keep working, and what they stored still opens."""

import json
import pickle
from pathlib import Path

import pytest

import lmimor
from tests.released import surface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "surface.json").read_text(encoding="utf-8"))
EXAMPLES = json.loads((HERE / "examples.json").read_text(encoding="utf-8"))


def accepts_every_call(old, new):
    """The old parameters keep their places and defaults, and any new one is optional."""
    positional = [each for each in old if each[1].startswith("POSITIONAL")]
    added = [each for each in new if each not in old]
    return (
        new[: len(positional)] == positional
        and all(each in new for each in old)
        and all(default != "required" or kind.startswith("VAR") for _, kind, default in added)
    )


def test_signatures_accept_every_released_call():
    now, released = surface.signatures(), RELEASED["signatures"]
    assert [name for name in released if not accepts_every_call(released[name], now[name])] == []


def test_a_changed_signature_is_noticed():
    old = surface.parameters(lambda a, b=1: 0)
    assert accepts_every_call(old, surface.parameters(lambda a, b=1, *, c=2: 0))
    for new in (lambda a, b=2: 0, lambda a, c=0, b=1: 0, lambda a, b=1, *, c: 0, lambda a: 0):
        assert not accepts_every_call(old, surface.parameters(new))


def test_names_flags_and_json_fields_are_all_still_there():
    now = surface.name_lists()
    lost = {title: set(names) - set(now[title]) for title, names in RELEASED["lists"].items()}
    assert {title: names for title, names in lost.items() if names} == {}


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_released_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    for index, lines in enumerate(EXAMPLES[page]):
        exec(compile("\n".join(lines), f"{page}, block {index}", "exec"), namespace)


def test_pickled_results_load_and_measure_their_errors():
    stored = pickle.loads((HERE / "results.pickle").read_bytes())
    for name, (result, error) in stored["results"].items():
        assert isinstance(result, lmimor.Reduction), name
        assert result.error() == pytest.approx(error, rel=1e-6), name
        assert result.to_dict()["bound"] == result.bound
        assert result.method in repr(result)
    default = stored["results"]["default"][0]
    assert lmimor.verify(default) == default.bound
    assert default.gramians.R.shape == (default.certificate.working.order,) * 2
    assert "balanced" in repr(stored["comparison"])

"""Programs written against a release keep working, and what they stored still opens."""

import json
import pickle
import re
import zipfile
from pathlib import Path

import pytest

import lmimor
from tests.released import calls, stored, surface

HERE = Path(__file__).parent
RELEASES = ["0.1.0", "0.2.0"]


def fixture(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text(encoding="utf-8"))


PAGES = [(release, page) for release in RELEASES for page in fixture(release, "examples")]
RESULTS = fixture("0.2.0", "results")


def accepts_every_call(old, new):
    """The old parameters keep their places and defaults, and any new one is optional."""
    positional = [each for each in old if each[1].startswith("POSITIONAL")]
    added = [each for each in new if each not in old]
    return (
        new[: len(positional)] == positional
        and all(each in new for each in old)
        and all(default != "required" or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("release", RELEASES)
def test_signatures_accept_every_released_call(release):
    now, released = surface.signatures(), fixture(release, "surface")["signatures"]
    assert [name for name in released if not accepts_every_call(released[name], now[name])] == []


def test_a_changed_signature_is_noticed():
    old = surface.parameters(lambda a, b=1: 0)
    assert accepts_every_call(old, surface.parameters(lambda a, b=1, *, c=2: 0))
    for new in (lambda a, b=2: 0, lambda a, c=0, b=1: 0, lambda a, b=1, *, c: 0, lambda a: 0):
        assert not accepts_every_call(old, surface.parameters(new))


@pytest.fixture(scope="module")
def now():
    return surface.name_lists()


@pytest.mark.parametrize("release", RELEASES)
def test_names_flags_and_json_fields_are_all_still_there(release, now):
    released = fixture(release, "surface")["lists"]
    lost = {title: set(names) - set(now[title]) for title, names in released.items()}
    assert {title: names for title, names in lost.items() if names} == {}


@pytest.mark.slow
@pytest.mark.parametrize(("release", "page"), PAGES)
def test_the_released_manual_runs(release, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    for index, lines in enumerate(fixture(release, "examples")[page]):
        exec(compile("\n".join(lines), f"{page}, block {index}", "exec"), namespace)


def test_the_first_release_s_pickles_load_and_measure_their_errors():
    kept = pickle.loads((HERE / "0.1.0" / "results.pickle").read_bytes())
    for name, (result, error) in kept["results"].items():
        assert isinstance(result, lmimor.Reduction), name
        assert result.error() == pytest.approx(error, rel=1e-6), name
        assert result.to_dict()["bound"] == result.bound
        assert result.method in repr(result)
    default = kept["results"]["default"][0]
    assert lmimor.verify(default) == default.bound
    assert default.gramians.R.shape == (default.certificate.working.order,) * 2
    assert "balanced" in repr(kept["comparison"])


def differences(old, new, path=""):
    """Where `new` lacks or changes an entry of `old`. It may add keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(f"{path}.{key}", old[key], new.get(key, "missing")) for key in old]
    elif path.endswith("repr") and isinstance(old, list):  # a summary may gain lines
        return [f"{path} lost {line!r}" for line in old if line not in new]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = [(f"{path}[{i}]", *pair) for i, pair in enumerate(zip(old, new, strict=True))]
    else:
        same = new == (pytest.approx(old, rel=1e-6, abs=0) if isinstance(old, float) else old)
        return [] if same else [f"{path}: {old!r} became {new!r}"]
    return [line for where, *pair in pairs for line in differences(*pair, where)]


def test_a_changed_reading_is_noticed():
    old = {"a": [1e-20, "x"], "b": None}
    assert differences(old, old | {"c": 1}) == []
    for new in ({"a": old["a"]}, old | {"a": [2e-20, "x"]}, old | {"a": [1e-20]}, old | {"b": 0}):
        assert len(differences(old, new)) == 1


@pytest.mark.parametrize("name", RESULTS["pickles"])
def test_a_pickle_reads_as_it_did_and_pickles_again(name):
    with zipfile.ZipFile(HERE / "0.2.0" / "pickles.zip") as archive:
        subject = pickle.loads(archive.read(name))
    unread = pickle.dumps(subject)
    recorded, found = RESULTS["pickles"][name], stored.readings(subject)
    assert differences(recorded, found) == []
    assert differences(recorded, stored.readings(pickle.loads(unread))) == []
    assert type(pickle.loads(pickle.dumps(subject))) is type(subject)


def wording(notes):
    """The notes without their residuals, which differ between processors."""
    return [re.sub(r"\de-\d+", "", note) for note in notes]


@pytest.mark.parametrize("name", RESULTS["calls"])
def test_a_call_gives_what_it_gave(name):
    call, old = calls.CALLS[name], RESULTS["calls"][name]
    new = calls.figures(call.run())
    assert new["norm"] == old["norm"]
    assert new["certified"] or not old["certified"]
    assert new["error"] == pytest.approx(old["error"], rel=0.1 if call.tuned else 1e-6, abs=0)
    if call.tuned:
        return
    same = ("order", "method", "stable", "sampled", "lower_bound")
    assert differences({key: old[key] for key in same}, new) == []
    if any("so the bound is an estimate" in note for note in old["notes"]):  # now a note of its own
        assert new["notes"][0][:40] == old["notes"][0][:40]
        assert new["notes"][-1].startswith("The bound is an estimate.")
    else:
        assert wording(new["notes"]) == wording(old["notes"])
    assert old["bound"] is None or new["bound"] <= old["bound"] * (1 + 1e-6)

import io
import sys

import pytest

import lmimor
from lmimor.spelling import printable
from tests.support import diagonal


@pytest.fixture(scope="module")
def shown():
    G = diagonal(*range(-10, 0)).replace(name="Ω-Filter 模型")
    result = lmimor.reduce(G, 2, method="balanced")
    return [
        G,
        result,
        lmimor.analyze(G, method="balanced"),
        lmimor.analyze(G, method="krylov"),
        lmimor.compare(G, 2, methods=["balanced", "krylov"]),
        lmimor.study({"γ": G}, orders=[2], methods=["balanced"]),
        lmimor.certify(G, result.model),
    ]


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii", "shift_jis", "utf-8"])
def test_everything_prints_in_any_encoding(monkeypatch, shown, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        print(*shown, shown, flush=True)
    text = stream.buffer.getvalue().decode(encoding)
    assert ("H∞" if encoding in ("cp437", "shift_jis", "utf-8") else "Hinf") in text


def test_only_missing_characters_are_spelled(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert printable("é × ‖G‖∞ ≤ γ 模") == "é × ||G||inf <= gamma \\u6a21"


def test_tables_and_errors_show_control_characters_as_escapes():
    name = "a\x1b[2J\nb"
    table = lmimor.study({name: diagonal(-1)}, orders=0, methods="balanced")
    for text in (repr(table), table._repr_html_()):
        assert r"a\x1b[2J\nb" in text and "\x1b" not in text
    with pytest.raises(lmimor.InputError, match=r"Cannot read a\\x1b\[2J"):
        lmimor.load(name + ".npz")

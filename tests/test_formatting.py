from xml.etree import ElementTree

import lmimor
from tests.support import diagonal

NAME = '<b>"R&D"</b> $1'


def parsed(displayed):
    table = ElementTree.fromstring(displayed._repr_html_())
    assert table.find(".//b") is None
    return table.findtext("caption"), [[cell.text for cell in row] for row in table.iter("tr")]


def test_a_result_shows_its_summary():
    result = lmimor.reduce(diagonal(-1, -2).replace(name=NAME), 1, method="balanced")
    caption, rows = parsed(result)
    assert NAME in caption
    assert ["bound", "0.038 (H∞, certified)"] in rows


def test_an_analysis_shows_its_values():
    rows = parsed(lmimor.analyze(diagonal(-1, -2), method="balanced"))[1]
    assert rows == [["state", "1", "2"], ["values", "0.731", "0.019"]]
    assert parsed(lmimor.analyze(diagonal(-1, -2), method="krylov"))[1] == [["values", "none"]]


def test_subsystems_are_named_and_long_tables_cut():
    parts = [diagonal(*range(-12, 0)).replace(name=NAME)] + [diagonal(-1)] * 11
    rows = parsed(lmimor.analyze(lmimor.parallel(*parts), method="subsystem"))[1]
    assert (rows[1][0], rows[1][-1], len(rows[1])) == (NAME, "…", 12)
    assert (rows[2], rows[-1]) == (["block 1", "0.5"], ["2 more"])

import base64
import errno
import os
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pytest

import lmimor
from tests.support import diagonal

LINE = "reduce G.npz --order 1 --method balanced"
MARKUP = '<script>document.title="ran"</script> & <b>$\\x$'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(shell):
    """The report on a model with markup in all its names."""
    names = {"name": MARKUP, "input_names": [MARKUP], "output_names": ["y" + MARKUP]}
    lmimor.save("a&lt;b.npz", diagonal(-1, -2).replace(**names))
    shell.json("reduce 'a&lt;b.npz' --order 1 --method balanced --report r.html")
    return Path("r.html").resolve()


@pytest.mark.slow
def test_report(report):
    page = Page(report.read_text(encoding="utf-8"))
    assert not page.tags & {"script", "b"}
    assert page.text.count(MARKUP) == 3
    assert all(text in page.text for text in ("a&lt;b.npz", "2 → 1", "0.038 (H∞, certified)"))
    assert all(address.startswith("data:") for address in page.addresses)
    picture = ElementTree.fromstring(base64.b64decode(page.addresses[-1].partition(",")[2]))
    assert picture.tag.endswith("svg")


@pytest.mark.slow
def test_report_in_a_browser(report, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("needs chromium")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--window-size=1100,1400"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def browse(action, profile):
        line = [browser, *flags, f"--user-data-dir={tmp_path / profile}", action, report.as_uri()]
        return subprocess.run(line, capture_output=True, check=True, timeout=60).stdout.decode()

    page = Page(browse("--dump-dom", "first"))
    assert ("script" in page.tags, page.text.count(MARKUP)) == (False, 3)
    browse(f"--screenshot={tmp_path / 'page.png'}", "second")
    pixels = matplotlib.image.imread(tmp_path / "page.png")[..., :3]
    # Only the curves of the figure have colour.
    assert (np.ptp(pixels, axis=2) > 0.5).sum() > 1000


@pytest.mark.slow
@pytest.mark.parametrize(("name", "start"), [("p.PNG", b"\x89PNG"), ("p.pdf", b"%PDF")])
def test_plot(shell, name, start):
    code, out, _ = shell(f"{LINE} --plot {name}")
    assert (code, name in out) == (0, True)
    assert Path(name).read_bytes().startswith(start)


def test_a_failed_figure_loses_neither_the_result_nor_the_old_file(shell, monkeypatch):
    monkeypatch.setattr("lmimor.plotting.overview", lambda *_: 1 / 0)
    Path("p.png").write_text("old")
    code, out, _ = shell(f"{LINE} --plot p.png -o small.npz")
    assert (code, "certified" in out, Path("p.png").read_text()) == (1, True, "old")
    assert lmimor.load("small.npz").order == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--plot p.txt", ".png"),
        ("--report r.png", ".html"),
        ("--plot none/p.png", "does not exist"),
        ("--report none/r.html", "does not exist"),
        ("--plot input.png", "never replaced"),
        ("--input-weight W.npz -o W.npz", "never replaced"),
        ("--plot p.png --report plot.html", "both name"),
    ],
)
def test_outputs_are_checked_first(shell, monkeypatch, flags, message):
    monkeypatch.setattr(lmimor, "reduce", None)
    lmimor.save("W.npz", diagonal(-1))
    Path("input.png").hardlink_to("G.npz")
    Path("plot.html").symlink_to("p.png")
    code, out, err = shell(f"{LINE} {flags}")
    assert (code, out) == (2, "")
    assert message in err


def test_no_file_of_a_set_is_replaced(shell):
    lmimor.save("set.mtx", diagonal(-1, -2))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, _, err = shell(f"reduce {min(Path().glob('set*A*'))} --order 1 -o set.mtx")
    assert (code, "never replaced" in err) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "ending", "labels"),
    [
        (("plant", "K-1"), ".mat", ("plant", "K-1")),
        (("plant", "../K"), ".npz", "01"),
        (("plant", "Plant"), ".mtx.gz", "01"),
        (("plant", None), ".mat", "01"),
    ],
)
def test_each_subsystem_gets_a_file(shell, names, ending, labels):
    loop = lmimor.examples.feedback_loop()
    parts = [part.replace(name=name) for part, name in zip(loop.subsystems, names, strict=True)]
    lmimor.save("loop.npz", loop.replace(subsystems=parts))
    shell.json(f"reduce loop.npz --order 4,2 --method subsystem -o r.npz --subsystems s{ending}")
    for label, part in zip(labels, lmimor.load("r.npz").subsystems, strict=True):
        saved = lmimor.load(f"s_{label}{ending}")
        assert all(np.array_equal(getattr(saved, X), getattr(part, X)) for X in "ABCD")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("G.npz --subsystems s.mat", "needs an interconnection"),
        ("s_0.npz --subsystems folder", "with an extension"),
        ("s_0.npz --subsystems s.npz", "An input is never replaced"),
        ("s_0.npz --subsystems t.npz -o t_1.npz", "both name"),
    ],
)
def test_subsystem_files_are_checked_first(shell, line, message):
    lmimor.save("s_0.npz", lmimor.series(diagonal(-1, -2), diagonal(-3, -4)))
    before = sorted(Path().iterdir())
    code, _, err = shell(f"reduce {line} --order 1")
    assert (code, sorted(Path().iterdir())) == (2, before)
    assert message in " ".join(err.split())


def fill_the_disk(monkeypatch, after):
    calls = iter(range(100))

    def fsync(_):
        if next(calls) >= after:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize(("model", "files"), [("o.mat", 1), ("o.mtx", 5)])
def test_model_and_certificate_are_replaced_together(shell, monkeypatch, model, files):
    lmimor.save(model, diagonal(-5))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    fill_the_disk(monkeypatch, files)
    code, _, err = shell(f"{LINE} -o {model} --certificate c.npz")
    assert (code, "c.npz: No space left on device. Nothing was changed" in err) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_pictures_that_fail_name_what_was_written(shell, monkeypatch):
    monkeypatch.setattr("lmimor.cli.outputs.rendered", lambda *_: b"")
    fill_the_disk(monkeypatch, 2)
    code, _, err = shell(f"{LINE} -o o.mat --plot p.png --report r.html")
    assert (code, "wrote only o.mat;" in err, "Nothing" in err) == (2, True, False)
    assert sorted(map(str, Path().iterdir())) == ["G.npz", "o.mat"]


@pytest.mark.slow
def test_control_characters_reach_no_terminal_and_no_picture(shell):
    name, loop = "a\x1b[2J\x07\r\x9b\u202e\ufffe", lmimor.examples.feedback_loop()
    signals = {"input_names": [name], "output_names": [name + "y"]}
    lmimor.save("one.npz", diagonal(-1, -2).replace(name=name, **signals))
    parts = [part.replace(name=name) for part in loop.subsystems]
    lmimor.save("loop.npz", loop.replace(subsystems=parts))
    texts = [
        *shell("info loop.npz")[1:],
        *shell("reduce loop.npz --order 99,1")[1:],
        *shell("reduce loop.npz --order other=1")[1:],
        *shell("reduce loop.npz --order 4,2 --method subsystem --plot loop.svg")[1:],
        *shell("reduce one.npz --order 1 --method balanced --bode b.svg --report r.html")[1:],
    ]
    texts += [Path(file).read_text(encoding="utf-8") for file in ("loop.svg", "b.svg", "r.html")]
    assert not set("".join(texts)) & set("\x1b\x07\r\x9b\u202e\ufffe")
    assert sum(r"a\x1b[2J" in text for text in texts) == 6
    assert all(ElementTree.parse(f).getroot().tag.endswith("svg") for f in ("loop.svg", "b.svg"))

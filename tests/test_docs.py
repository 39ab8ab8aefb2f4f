"""The manual's Python blocks run and print what it shows, and it names only what exists."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

import lmimor

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
RUNNER = runpy.run_path(str(DOCS / "run_pages.py"))
LINK = re.compile(r"\]\(([^)#:\s]+\.\w+)(?:#[^)]*)?\)")
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
# Another processor may change times, which of two like starts wins, and a small gap in percent.
INCIDENTAL = re.compile(
    r"[\d.]+ s$|^method +\S+(, \w+ objective)?|(?<=auto) \(\S+\)|\d+% above|^note.*residualized.*",
    re.MULTILINE,
)


def agree(shown, printed):
    """Whether the words and whole numbers are the same, and other numbers within 10%."""

    def split(text):
        text = INCIDENTAL.sub("", text)
        return NUMBER.sub(" ", text).split(), NUMBER.findall(text)

    def close(old, new):
        share = 0 if old.isdigit() and new.isdigit() else 0.1
        return abs(float(old) - float(new)) <= share * abs(float(new))

    (words, numbers), (new_words, new_numbers) = split(shown), split(printed)
    alike = words == new_words and len(numbers) == len(new_numbers)
    return alike and all(map(close, numbers, new_numbers))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def marked(page):
    """Pages with many tuned reductions take a quarter of a minute."""
    is_long = page.stem in ("controllers", "design-goals", "tutorial", "large-models", "reducing")
    return pytest.param(page, marks=[pytest.mark.slow] * is_long)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES], ids=lambda page: page.name)
def test_python_blocks_run_and_print_what_is_shown(page, scratch):
    for block, printed in RUNNER["run_page"](page):
        assert block["shown"] is None or agree(block["shown"], printed), (
            f"Run docs/run_pages.py on {page.name}. It shows\n{block['shown']}and prints\n{printed}"
        )


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("order 24 → 8\nbound  0.0987 (certified) 12.5 s", True),
        ("order 24 → 8\nbound 0.12 (certified) 1.0 s", False),
        ("order 25 → 8\nbound 0.101 (certified) 1.0 s", False),
        ("order 24 → 8\nbound 0.101 (estimate) 1.0 s", False),
        ("order 24 → 8\nbound (certified) 1.0 s", False),
    ],
)
def test_output_may_differ_by_rounding_only(printed, expected):
    assert agree("order 24 → 8\nbound 0.101 (certified) 1.0 s", printed) is expected


def test_a_failing_block_is_noticed(scratch):
    page = scratch / "page.md"
    page.write_text("```python\nx = 0\n```\n\n- A list item:\n\n  ```python\n  1 / x\n  ```\n")
    with pytest.raises(ZeroDivisionError):
        list(RUNNER["run_page"](page))


def test_output_and_pictures_are_rewritten(scratch):
    page, figures = scratch / "page.md", scratch / "figures"
    figures.mkdir()
    code = "import pathlib\nprint(6 * 7)\nfor name in 'ab': pathlib.Path(name + '.png').touch()"
    text = f"```python\n{code}\n```\n\n```output\n%s```\n\n![](figures/a.png)\n"
    page.write_text(text % "old\nlines\n")
    RUNNER["rewrite"](page)
    assert page.read_text() == text % "42\n"
    assert [picture.name for picture in figures.iterdir()] == ["a.png"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = LINK.findall(page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def public_names(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public_names(value) if inspect.ismodule(value) else [f"{module.__name__}.{name}"]


def test_the_api_lists_the_public_names():
    listed = re.findall(r"^::: (\S+)", (DOCS / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(public_names(lmimor))


def test_the_example_of_a_new_method_uses_public_names_only():
    text = (DOCS / "contributing.md").read_text(encoding="utf-8")
    code = "".join(block["code"] for block in RUNNER["BLOCK"].finditer(text))
    assert set() < set(re.findall(r"lmimor\.[\w.]+", code)) <= set(public_names(lmimor))
    assert "._" not in code


def test_readme_lists_every_page():
    listed = LINK.findall(PAGES[0].read_text(encoding="utf-8"))
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in listed] == []


def test_ci_runs_the_readme_s_test_command():
    [command] = re.findall(r"^.*bin/pytest.*$", PAGES[0].read_text(encoding="utf-8"), re.MULTILINE)
    assert f"bash -c '{command}'" in (ROOT / ".ci" / "run").read_text(encoding="utf-8")


def test_the_code_names_only_pages_that_exist():
    files = [file for name in ("lmimor", "experiments") for file in (ROOT / name).rglob("*.py")]
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    assert [
        page for page in re.findall(r"docs/[\w-]+\.md", source) if not (ROOT / page).exists()
    ] == []

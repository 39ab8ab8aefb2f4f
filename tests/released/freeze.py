"""Freeze a release as fixtures, in a folder here that is named after its version.

python -m tests.released.freeze CHECKOUT_OF_THE_RELEASE
"""

import json
import pickle
import runpy
import sys
import textwrap
import zipfile
from importlib import import_module
from pathlib import Path


def write(path, sections):
    """JSON with one line for each entry of a section."""

    def lines(section):
        return ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())

    body = ",\n".join(f'"{title}": {{\n{lines(section)}\n}}' for title, section in sections.items())
    path.write_text(f"{{{body}}}\n", encoding="utf-8")


def examples(checkout):
    pattern = runpy.run_path(str(checkout / "docs" / "run_pages.py"))["BLOCK"]
    pages = {
        page.name: [
            textwrap.dedent(block["code"]).splitlines()
            for block in pattern.finditer(page.read_text(encoding="utf-8"))
        ]
        for page in [checkout / "README.md", *sorted((checkout / "docs").glob("*.md"))]
    }
    return {name: blocks for name, blocks in pages.items() if blocks}


def main(checkout):
    sys.path.insert(0, str(checkout))
    lmimor = import_module("lmimor")
    sys.path.pop(0)  # the tests are these, not the checkout's
    from tests.released import calls, stored, surface

    folder = Path(__file__).with_name(lmimor.__version__)
    folder.mkdir(exist_ok=True)
    public = {"signatures": surface.signatures(), "lists": surface.name_lists()}
    write(folder / "surface.json", public)
    manual = json.dumps(examples(checkout), indent=0)
    (folder / "examples.json").write_text(manual + "\n", encoding="utf-8")
    readings = {}
    with zipfile.ZipFile(folder / "pickles.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, subject in stored.objects():
            archive.writestr(name, content := pickle.dumps(subject))
            readings[name] = stored.readings(pickle.loads(content))
    figures = {name: calls.figures(each.run()) for name, each in calls.CALLS.items()}
    write(folder / "results.json", {"calls": figures, "pickles": readings})


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__)).resolve())

"""Run the Python blocks of pages, and write what they print and draw back into the manual.

    python docs/run_pages.py docs/tutorial.md docs/controllers.md docs/command-line.md

An `output` block gets what the Python block before it printed. A picture that a block saves
replaces the one of that name in docs/figures, if the page shows it.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path

BLOCK = re.compile(
    r"^[ ]*```python[ ]*\n(?P<code>.*?)^[ ]*```(?:\s*^```output\n(?P<shown>.*?)^```)?",
    re.MULTILINE | re.DOTALL,
)


def run_page(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Each block, and what it printed. They share a namespace and the working directory."""
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback's line numbers those of the page.
        source = "\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(source, str(page), "exec"), namespace)
        yield block, printed.getvalue()


def rewrite(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(list(run_page(page))):
            if block["shown"] is not None:
                text = text[: block.start("shown")] + printed + text[block.end("shown") :]
        for picture in Path(folder).glob("*.png"):
            if f"(figures/{picture.name})" in text:
                shutil.copy(picture, page.parent / "figures")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    for name in sys.argv[1:] or sys.exit(__doc__):
        rewrite(Path(name).resolve())

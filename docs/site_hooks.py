"""What MkDocs adds to the plain pages: the README as the home page, and typeset formulas."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

README = Path(__file__).parents[1] / "README.md"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    home = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../README.md", "](index.md")


def on_page_content(content, **_):
    """Browsers typeset MathML themselves, so the site needs no script and no network for it."""

    def typeset(formula):
        tag, display = formula[1], "block" if formula[1] == "div" else "inline"
        mathml = convert(html.unescape(formula[2]), display=display)
        # A bar is an absolute value, which browsers would space as a relation.
        mathml = re.sub(r"<mo(?=[^>]*>(\||&#x0007C;)<)", '<mo lspace="0" rspace="0"', mathml)
        # Unless it is marked as an accent, the dot of a derivative shrinks out of sight.
        mathml = re.sub(r"<mover(?=><mi>[^<]*</mi><mo>&#x002D9;)", '<mover accent="true"', mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)

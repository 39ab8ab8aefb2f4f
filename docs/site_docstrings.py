"""Two habits of the docstrings that mkdocstrings would not know."""

import re

import griffe

SHARED_LINE = re.compile(r"^ {4}\w+(, \w+)+:", re.MULTILINE)
LABEL = re.compile(r"^(Assumes|Bound|References?): ", re.MULTILINE)


class Habits(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            # In "A, B, C: ...", whatever follows a plain space would be taken for a type.
            text = SHARED_LINE.sub(
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), obj.docstring.value
            )
            obj.docstring.value = LABEL.sub(r"\n**\1:** ", text)

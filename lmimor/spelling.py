"""Text that a console can show and will not obey. The command imports this before NumPy."""

import codecs
import re
import sys
import unicodedata

# The name of the codec error handler that spells out what an encoding lacks.
SPELLED = "lmimor-spelled"
# What a terminal obeys, what reorders or breaks a line, and what XML forbids.
_CONTROLS = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_SPELLINGS = {
    "∞": "inf",
    "→": "->",
    "≥": ">=",
    "≤": "<=",
    "≈": "~",
    "±": "+-",
    "°": " deg",
    "×": "x",
    "·": "*",
    "−": "-",
    "…": "...",
    "‖": "||",
    "√": "sqrt",
    "⁻": "^-",
    "¹": "1",
    "²": "^2",
    "₂": "2",
    "Σ": "sum",
    "λ": "lambda",
}


def visible(text: str) -> str:
    """`text` on one line, with its control characters written as Python writes them."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def visible_lines(text: str) -> str:
    return "\n".join(map(visible, text.split("\n")))


def printable(text: str) -> str:
    """These lines as standard output can show them."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return visible_lines(text).encode(encoding, SPELLED).decode(encoding)


def _spelling(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if "α" <= character <= "ω":
        return unicodedata.name(character).split()[-1].lower()
    return ascii(character)[1:-1]


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


codecs.register_error(SPELLED, _spell)

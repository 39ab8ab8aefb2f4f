"""Text for a console that lacks some characters. The command imports this before NumPy."""

import codecs
import sys
import unicodedata

# The name of the codec error handler that spells out what an encoding lacks.
SPELLED = "lmimor-spelled"
_SPELLINGS = {
    "∞": "inf",
    "→": "->",
    "≥": ">=",
    "≤": "<=",
    "≈": "~",
    "±": "+-",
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


def printable(text: str) -> str:
    """`text` as standard output can show it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELLED).decode(encoding)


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

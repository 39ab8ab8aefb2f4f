"""A reduction as one HTML page that needs no other file and runs no script."""

from base64 import b64encode
from collections.abc import Iterable

import lmimor
from lmimor.cli.outputs import rendered
from lmimor.errors import LmimorError
from lmimor.formatting import html_text
from lmimor.models.family import Family
from lmimor.models.interconnection import Interconnection, Model, as_system
from lmimor.plotting.subject import worst_member
from lmimor.systems.system import label

# The report waits about this many seconds for the side effects.
_PATIENCE = 30
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin-top: 2rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3rem 1rem .3rem 0;
         border-bottom: 1px solid #dde1e8 }
th { width: 15rem; font-weight: 600 }
.wide { overflow-x: auto; margin-bottom: 1.5rem } .wide td, .wide th { overflow-wrap: normal }
img { width: 100%; height: auto }
footer { margin-top: 2rem; color: #566072; font-size: .9rem }
"""
_MEANING = (
    "A proof bounds every rounding error, a checked bound passed a test in floating point, and an "
    "estimate is neither. No model of this order has an error below the floor, or the lower bound."
)


def page(
    source: str,
    model: Model | Family,
    result: "lmimor.Reduction",
    summary: Iterable[tuple[str, str]],
    settings: Iterable[tuple[str, str]],
    svg: bytes,
) -> bytes:
    """The page for the `model` that `source` names, with the figure in `svg`."""
    title = html_text(f"Reduction of {source}")
    which = ""
    if isinstance(model, Family):
        index, model, (result,) = worst_member(model, (result,))
        which = f"<p>What follows is about member {index}, which has the largest bound.</p>\n"
    text = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<link rel="icon" href="data:,">
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
{_table(summary)}
<h2>Full and reduced model</h2>
{_picture(svg, "Plots that compare the full and the reduced model")}
{which}{_sign_off(model, result)}<h2>The full model</h2>
{_table(_description(model))}
<h2>Settings</h2>
{_table(settings)}
<footer>{_MEANING} Made by lmimor {lmimor.__version__}.</footer>
</body>
</html>
"""
    return text.encode()


def _picture(svg: bytes, text: str) -> str:
    return f'<img src="data:image/svg+xml;base64,{b64encode(svg).decode()}" alt="{text}">'


def _sign_off(model: Model, result: "lmimor.Reduction") -> str:
    """The section on a loop's reduced subsystems."""
    from matplotlib.figure import Figure

    effects = result.side_effects
    if not effects:
        return ""
    body = "<p>The loop is large. --side-effects and --sign-off examine its parts all the same.</p>"
    if effects._is_quick(whole=True, patience=_PATIENCE):
        try:
            svg = rendered(lmimor.plotting.sign_off(model, result, figure=Figure()), ".svg")
            text = "Bode plots, poles, loop gains and sensitivities of the reduced subsystems"
            body = f'<div class="wide">{effects._repr_html_()}</div>\n{_picture(svg, text)}'
        except LmimorError as failure:
            body = f"<p>They were not examined. {html_text(str(failure))}</p>"
    return f"<h2>The reduced subsystems</h2>\n{body}\n"


def _description(model: Model) -> list[tuple[str, str]]:
    system = as_system(model)
    lines = [] if system.name is None else [("name", system.name)]
    lines.append(("states", str(system.order)))
    for kind, count, names in (
        ("inputs", system.n_inputs, system.input_names),
        ("outputs", system.n_outputs, system.output_names),
    ):
        lines.append((kind, f"{count}: {', '.join(names)}" if names else str(count)))
    if isinstance(model, Interconnection):
        lines += [
            (label(model.subsystems, index), f"{order} states")
            for index, order in enumerate(model.orders)
        ]
    return lines


def _table(lines: Iterable[tuple[str, str]]) -> str:
    rows = (
        f'<tr><th scope="row">{html_text(name)}</th><td>{html_text(text)}</td></tr>\n'
        for name, text in lines
    )
    return f"<table>\n{''.join(rows)}</table>"

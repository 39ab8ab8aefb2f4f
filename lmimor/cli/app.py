"""The subcommands, and the one place where errors become exit codes."""

from collections.abc import Sequence
from typing import Annotated

import typer

import lmimor
from lmimor.cli import exits
from lmimor.cli.commands.certify import certify_command
from lmimor.cli.commands.compare import compare_command
from lmimor.cli.commands.examples import examples_command
from lmimor.cli.commands.export import export_command
from lmimor.cli.commands.info import info_command
from lmimor.cli.commands.margins import margins_command
from lmimor.cli.commands.reduce import reduce_command
from lmimor.cli.commands.verify import verify_command
from lmimor.cli.terminal import print_problem, printed_warnings

app = typer.Typer(
    epilog=exits.HELP,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("info")(info_command)
app.command("reduce")(reduce_command)
app.command("compare")(compare_command)
app.command("certify")(certify_command)
app.command("verify")(verify_command)
app.command("margins")(margins_command)
app.command("export")(export_command)
app.command("examples")(examples_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"lmimor {lmimor.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Reduce linear state-space models, with certified error bounds."""


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit code."""
    try:
        with printed_warnings():
            app(list(arguments), prog_name="lmimor")
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # A panic in a solver written in Rust is not an Exception.
        print_problem("Error", exits.message(error))
        return exits.exit_code(error)
    return 0

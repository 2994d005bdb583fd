"""The command line. Each command imports its module when run, so none pays for another's libraries."""

import logging
import sys
from typing import Annotated

import typer

from service.commands.cli import modelling, serving
from service.errors import Refusal
from service.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.add_typer(modelling.app)
app.add_typer(serving.app)


def main() -> None:
    """Run the `asmhe` command."""
    logging.basicConfig(format="asmhe: %(message)s")
    try:
        app(prog_name="asmhe")
    except ValueError as error:
        from estimator import SettingsError
        from plant_models import ModelError

        if not isinstance(error, Refusal | ModelError | SettingsError):
            raise
        logging.error("error: %s", error)
        sys.exit(2)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"asmhe {__version__}")
        raise typer.Exit


@app.callback()
def _asmhe(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Real-time moving-horizon estimation."""

"""The command line: one module a command, and no mathematics."""

import signal
from collections.abc import Sequence
from typing import Annotated

import typer

from .. import __version__
from .check import check
from .design import design
from .example import example
from .export import export
from .fit import fit, tune
from .messages import guarded
from .run import run
from .sensors import sensors
from .simulate import simulate

app = typer.Typer(
    help="Design state estimators for descriptor, delay and unknown-input plants, run them on logs, and export them.",
    epilog="Exit status: 0 done; 1 no such estimator, infeasible or not solved; 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (example, check, design, simulate, run, export, fit, tune, sensors):
    app.command(short_help=command.__doc__)(guarded(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"lmiobs {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts of files are removed
    try:
        app(arguments, prog_name="lmiobs")
    finally:
        signal.signal(signal.SIGTERM, previous)

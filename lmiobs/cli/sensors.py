"""`lmiobs sensors`."""

from pathlib import Path
from typing import Annotated

import typer

from ..design.sensors import place_sensors
from ..errors import InputError
from ..files.access import naming
from ..files.design_file import read_design
from .options import DesignFile
from .overwriting import require_free
from .paths import require_picture, write_pictures, writing_output


def sensors(
    design_file: DesignFile,
    count: Annotated[int, typer.Option("--count", "-n", help="How many of the plant's outputs to choose.")],
    keep: Annotated[
        list[str] | None, typer.Option(metavar="OUTPUT", help="An output that must be chosen. May be repeated.")
    ] = None,
    estimate: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE", help="A state whose error counts. May be repeated.  [default: all]"),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Plot what each sensor buys.")] = None,
) -> None:
    """Choose the outputs that give the Kalman filter the least error."""
    design = read_design(design_file)
    if "noise" not in design.models:
        raise InputError(f"{design_file} needs a table [noise], with an R for all of the outputs to choose from.")
    require_picture(plot)
    require_free([plot], design.sources)
    counted = estimate or (design.settings or {}).get("estimate")
    with naming(design_file):
        placement = place_sensors(design.plant, design.models["noise"], count, estimate=counted, keep=keep or ())
    with writing_output(None) as stream:
        stream.write(f"{placement}\n".encode())
    write_pictures((placement.plot, plot))

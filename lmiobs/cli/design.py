"""`lmiobs design`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, warn
from ..files.logs.request import Request
from ..runtime.diagnosis.diagnoser import Diagnoser
from ..runtime.estimator import Estimator
from ..runtime.observer import Observer
from ..structure.wording import rounded_up
from .export import write_estimator
from .messages import say
from .options import (
    CheckTime,
    Columns,
    Decimal,
    DesignFile,
    Example,
    Force,
    Precision,
    Resample,
    Sheet,
    Targets,
    TimeUnit,
    column_mapping,
)
from .overwriting import require_free
from .paths import picture, require_picture
from .whole_log import read_whole


def design(
    design_file: DesignFile,
    output: Targets = None,
    precision: Precision = "double",
    plot: Annotated[Path | None, typer.Option(help="Plot the poles of a fixed-gain observer's error.")] = None,
    plot_gains: Annotated[Path | None, typer.Option(help="Plot a family's observer gains.")] = None,
    against: Annotated[
        str | None, typer.Option(metavar="NAME", help="The parameter along these plots.  [default: the first]")
    ] = None,
    calibrate: Annotated[
        list[Path] | None,
        typer.Option(metavar="LOG", help="Set a diagnoser's limits from a healthy log. Repeat it for files to merge."),
    ] = None,
    column: Columns = None,
    resample: Resample = False,
    check_time: CheckTime = True,
    time_unit: TimeUnit = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    example: Example = False,
    force: Force = False,
) -> None:
    """Design the estimator of a design file, and save it."""
    if design_file.suffix.lower() != ".toml":
        raise InputError(f"{design_file} is not a .toml design file. To convert a saved estimator, use lmiobs export.")
    require_picture(plot)
    require_picture(plot_gains)
    require_free([*(output or ()), plot, plot_gains], calibrate or ())

    def calibrated(estimator: Estimator) -> Estimator:
        if not calibrate:
            return estimator
        if not isinstance(estimator, Diagnoser):
            raise InputError('--calibrate is for kind = "diagnoser". To fit a filter\'s noise, use lmiobs tune.')
        options = column_mapping(column), resample, check_time, time_unit, decimal
        request = Request(estimator.plant, *options, sheet=sheet, hold=estimator.hold)
        log = read_whole(calibrate, request, merge=len(calibrate) > 1)
        return estimator.calibrate(log.y, log.u, p=log.p, t=None if estimator.system.dt else log.time)

    draw = partial(_plots, poles=plot, gains=plot_gains, against=against)
    estimator = write_estimator(
        design_file,
        output or [],
        precision,
        plot,
        plot_gains,
        example=example,
        force=force,
        draw=draw,
        adjust=calibrated,
    )
    say(repr(estimator))
    if isinstance(estimator, Observer) and estimator.error_bound is not None:
        bounds = zip(estimator.counted, (rounded_up(bound, 4) for bound in estimator.error_bound), strict=True)
        say(f"For noises within the bounds, the error bound is: {', '.join(f'{name} {b:g}' for name, b in bounds)}")
    if not output:
        say("Nothing was saved; add -o estimator.json to keep it.")


def _plots(estimator: Estimator, poles: Path | None, gains: Path | None, against: str | None) -> dict[Path, bytes]:
    has_tables, files = isinstance(estimator, Observer) and estimator.is_scheduled, {}
    if against and not has_tables:
        raise InputError("--against needs the observer of a family. Leave it out.")
    if poles and isinstance(estimator, Observer):
        files[poles] = picture(partial(estimator.plot_poles, against=against), poles)
    elif poles:
        warn("There are no poles to plot, since only an observer, or a filter with steady = true, has a fixed gain.")
    if gains and isinstance(estimator, Observer) and has_tables:
        files[gains] = picture(partial(estimator.plot_gains, against=against), gains)
    elif gains:
        warn("There are no gains to plot, since only the observer of a family, or one with gaps, has several.")
    return files

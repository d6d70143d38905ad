"""`lmiobs run`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..files.access import make_folder
from ..files.logs.request import Request
from ..model.checks import as_count, as_number
from .options import (
    STANDARD,
    CheckTime,
    Columns,
    Decimal,
    Force,
    Merge,
    Resample,
    Sheet,
    Source,
    TimeUnit,
    column_mapping,
)
from .overwriting import require_free, require_no_log
from .parallel import replay_all
from .paths import open_source, require_picture
from .replay import Job, replay


def run(
    source: Source,
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="The logs, or - for standard input.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The estimates; a folder, for several logs.  [default: standard output]"),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Plot the estimates. With several logs, each log's name is added to this one.")
    ] = None,
    plot_innovations: Annotated[Path | None, typer.Option(help="Plot a Kalman filter's innovations.")] = None,
    std: Annotated[bool, typer.Option("--std", help="Add a column of standard deviations for each state.")] = False,
    status: Annotated[bool, typer.Option("--status", help="Add a column of status flags.")] = False,
    settle: Annotated[float, typer.Option(metavar="SECONDS", help="Leave the start out of the RMS errors.")] = 0.0,
    merge: Merge = False,
    column: Columns = None,
    resample: Resample = False,
    check_time: CheckTime = True,
    time_unit: TimeUnit = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    jobs: Annotated[int, typer.Option("--jobs", "-j", help="How many logs to run at a time.")] = 1,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run the logs on this Dask scheduler.")] = None,
    force: Force = False,
) -> None:
    """Estimate the states and unknown inputs over logs, and report the errors against any true values in them."""
    as_count(jobs, "--jobs", 1)
    as_number(settle, "--settle")
    runs = [tuple(logs)] if merge else [(log,) for log in logs]
    several = len(runs) > 1
    _require_places(logs, several, output, dask)
    folder = output if output and (several or output.is_dir()) else None
    require_picture(plot, folder)
    require_picture(plot_innovations, folder)
    targets = [
        (
            _estimates_path(log, folder) or output,
            _plot_path(plot, log, several),
            _plot_path(plot_innovations, log, several),
        )
        for log, *_ in runs
    ]
    make, sources = open_source(source)
    require_free([path for paths in targets for path in paths], [*sources, *logs])
    estimator = make()
    plant, hold = estimator.plant, getattr(estimator, "hold", "zero")
    request = Request(plant, column_mapping(column), resample, check_time, time_unit, decimal, sheet=sheet, hold=hold)
    if not force:
        require_no_log([paths[0] for paths in targets], request, merge=merge)
    work = [Job(request, files, merge, *paths, std, status, settle) for files, paths in zip(runs, targets, strict=True)]
    if folder:
        make_folder(folder)
    if several or dask:
        raise typer.Exit(replay_all(estimator, work, jobs, dask))
    replay(estimator, work[0])


def _estimates_path(log: Path, folder: Path | None) -> Path | None:
    return folder and folder / f"{'estimates' if log == STANDARD else _stem(log)}.csv"


def _plot_path(plot: Path | None, log: Path, several: bool) -> Path | None:
    return plot.with_stem(f"{plot.stem}-{_stem(log)}") if plot and several else plot


def _stem(log: Path) -> str:
    return Path(log.stem).stem if log.suffix.lower() in (".gz", ".bz2", ".xz") else log.stem


def _require_places(logs: list[Path], several: bool, output: Path | None, dask: str | None) -> None:
    if STANDARD in logs and (len(logs) > 1 or dask):
        raise InputError("Standard input (-) must be the only log, and cannot go to a Dask cluster.")
    if several and (output in (None, STANDARD) or output.suffix.lower() == ".csv"):
        raise InputError(
            "With several logs, -o must name a folder, which gets a file for each. If they are of one run, add --merge."
        )
    if dask and output in (None, STANDARD):
        raise InputError("With --dask, give -o, since the workers write the estimates.")

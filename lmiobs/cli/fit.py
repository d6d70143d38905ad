"""`lmiobs fit`, and `lmiobs tune`, which fits the noise alone."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..arrays import Array
from ..design.fitting import fit_model
from ..design.tuning import tune_noise
from ..errors import InputError, NotEstimableError
from ..files.design_file import Design, read_design
from ..files.design_tables import rewritten
from ..files.logs.request import Request
from ..model.noise import Noise
from .messages import say
from .options import (
    STANDARD,
    CheckTime,
    Columns,
    Decimal,
    DesignFile,
    Force,
    Merge,
    Resample,
    Sheet,
    TimeUnit,
    column_mapping,
)
from .overwriting import require_free, require_no_log
from .paths import require_picture, write_pictures, writing_output
from .whole_log import read_whole

Logs = Annotated[
    list[Path],
    typer.Argument(metavar="LOG...", help="The log, or - for standard input; several with --merge or --separate."),
]
Separate = Annotated[bool, typer.Option("--separate", help="The logs are separate runs: fit one model to them all.")]


def fit(
    design_file: DesignFile,
    logs: Logs,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The fitted design file.  [default: standard output]")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Plot the outputs, measured and modelled.")] = None,
    plot_innovations: Annotated[Path | None, typer.Option(help="Plot the fitted filter's innovations.")] = None,
    merge: Merge = False,
    separate: Separate = False,
    column: Columns = None,
    resample: Resample = False,
    check_time: CheckTime = True,
    time_unit: TimeUnit = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    force: Force = False,
) -> None:
    """Fit the parameters that have a guess to a log, and write the design file with the fitted values."""
    design = read_design(design_file)
    if not design.model.guess or "noise" not in design.models:
        raise InputError(
            f"{design_file} needs a table [noise], and in [parameters] something to fit, such as "
            "mass = { guess = 1000, low = 0 }. To fit only the variances, use lmiobs tune."
        )
    require_picture(plot)
    require_picture(plot_innovations)
    require_free([output, plot, plot_innovations], [*design.sources, *logs])
    request = Request(design.plant, column_mapping(column), resample, check_time, time_unit, decimal, sheet=sheet)
    data = _read_runs(design, _grouped(logs, merge, separate), request, None if force else output, merge=merge)

    def model(**values: float) -> Any:
        return design.model.build(values)

    with writing_output(output) as stream:  # it takes the place of an old file only once the plots are written too
        result = fit_model(model, design.model.guess, bounds=design.model.bounds, **data, **_prior(design))
        say(result.table())  # its remarks have been shown as warnings
        fitted = rewritten(design_file, None if output == STANDARD else output, result.values)
        write_pictures((result.plot, plot), (result.plot_innovations, plot_innovations))
        stream.write(fitted.encode())
    if not result.converged:
        raise typer.Exit(1)


def tune(
    design_file: DesignFile,
    logs: Logs,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A file for the table.  [default: standard output]")
    ] = None,
    merge: Merge = False,
    separate: Separate = False,
    column: Columns = None,
    resample: Resample = False,
    check_time: CheckTime = True,
    time_unit: TimeUnit = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    force: Force = False,
) -> None:
    """Fit the noise variances to a log by maximum likelihood, and write them as a [noise] table."""
    design = read_design(design_file)
    start = design.models.get("noise", Noise(1, 1, density=not design.system.dt))
    if "noise" in design.models and design.model.table("noise").get("density") and not start.density:
        raise InputError(
            "A density that is discretised has no table to tune. Give its entries a guess, and use lmiobs fit."
        )
    require_free([output], [*design.sources, *logs])
    request = Request(design.plant, column_mapping(column), resample, check_time, time_unit, decimal, sheet=sheet)
    data = _read_runs(design, _grouped(logs, merge, separate), request, None if force else output, merge=merge)
    with writing_output(output) as stream:
        try:
            noise = tune_noise(design.plant, start, **data)
        except NotEstimableError:  # some mode never shows in the outputs, so its start must be known
            noise = tune_noise(design.plant, start, **data, **_prior(design))
        lines = ["[noise]", *(f"{name} = {_compact(getattr(noise, name)).tolist()}" for name in "QR")]
        if noise.S is not None:
            lines.append(f"S = {noise.S.tolist()}")
        if noise.density:
            lines.append("density = true")
        stream.write("\n".join([*lines, ""]).encode())


def _prior(design: Design) -> dict[str, Any]:
    settings = design.settings or {}
    return {key: settings[key] for key in ("x0", "P0") if key in settings}


def _grouped(logs: list[Path], merge: bool, separate: bool) -> list[list[Path]]:
    """The files of each run."""
    if merge and separate:
        raise InputError("Give --merge for files of one run, or --separate for several runs, but not both.")
    if len(logs) > 1 and not (merge or separate):
        raise InputError("There are several logs. Add --merge if they are files of one run, or else --separate.")
    if logs.count(STANDARD) > 1:
        raise InputError("Standard input (-) can be read only once.")
    return [[log] for log in logs] if separate else [logs]


def _read_runs(
    design: Design, runs: list[list[Path]], request: Request, guarded: Path | None, *, merge: bool
) -> dict[str, Any]:
    """The logs, as arguments of a fit. `guarded` is an output that must not be a log."""
    request = replace(request, hold=(design.settings or {}).get("hold", "zero"))
    require_no_log([guarded], request, merge=merge)
    return {"runs": [read_whole(files, request, merge=merge) for files in runs], "hold": request.hold}


def _compact(covariance: Array) -> Array:
    """A diagonal covariance as its diagonal, and a single variance as a number."""
    if covariance.ndim == 2 and np.array_equal(covariance, np.diag(np.diag(covariance))):
        covariance = np.diag(covariance)
    return covariance.reshape(()) if covariance.size == 1 else covariance

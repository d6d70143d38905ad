"""`lmiobs simulate`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from ..files.access import naming
from ..files.design_file import read_design
from ..files.logs.request import truth_columns
from ..files.scenario import simulate_design
from ..files.tables.cells import format_names, format_rows
from ..model.labels import TIME
from ..runtime.plots import plot_signals
from .options import DesignFile, Plot
from .overwriting import require_free
from .paths import require_picture, write_pictures, writing_output

_BLOCK = 2**14  # rows


def simulate(
    design_file: DesignFile,
    steps: Annotated[int | None, typer.Option(help="The number of samples.  [default: 200]")] = None,
    seed: Annotated[int, typer.Option(help="The seed of the noise and of the random inputs.")] = 0,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The log.  [default: standard output]")] = None,
    plot: Plot = None,
) -> None:
    """Write a simulated log: the time, inputs, parameters and outputs, and the true states and unknown inputs."""
    design = read_design(design_file)
    require_picture(plot)
    require_free([output, plot], design.sources)
    with naming(design_file):
        run, dt = simulate_design(design, steps, seed)
    system, parameters = design.system, getattr(design.plant, "parameters", ())
    signals = dict(zip(system.inputs, run.u.T, strict=True))
    signals |= dict(zip(parameters, () if run.p is None else run.p.T, strict=True))
    signals |= dict(zip(system.outputs, run.y.T, strict=True))
    names = [*signals, *truth_columns(system, tuple(signals))]
    values = np.column_stack([*signals.values(), run.x, run.f])
    times = np.arange(len(values), dtype=np.float64) * dt
    with writing_output(output) as stream:
        stream.write(format_names(["timestamp" if TIME in names else TIME, *names]))
        for start in range(0, len(values), _BLOCK):
            rows = slice(start, start + _BLOCK)
            stream.write(format_rows([f"{time:.15g}" for time in times[rows].tolist()], values[rows]))
        write_pictures((lambda: plot_signals(dict(zip(names, values.T, strict=True)), times), plot))

"""`lmiobs check`."""

from typing import Any

import typer

from ..design.progress import showing_progress
from ..files.access import naming
from ..files.design_file import Design, read_design
from ..files.scenario import simulate_design
from ..structure.analysis import analyze
from ..structure.open_loop import is_nonlinear
from .options import DesignFile
from .paths import writing_output


def check(design_file: DesignFile) -> None:
    """Say whether the plant has an estimator, with what lags, and if not, why."""
    design = read_design(design_file)
    with naming(design_file), showing_progress(f"Analysing {design_file.name}"):
        analysis = analyze(design.plant, design.models.get("noise"), **_point(design))
    with writing_output(None) as stream:
        stream.write(f"{analysis}\n".encode())
    if not analysis.estimable:
        raise typer.Exit(1)


def _point(design: Design) -> dict[str, Any]:
    """Where nonlinear equations are linearised: where the inputs of [simulation] take them, if it states any.

    At rest, a plant often hides what it shows at work. A motor's currents tell nothing of its angle until it turns.
    """
    if not (is_nonlinear(design.plant) and "u" in design.simulation):
        return {}
    run, _ = simulate_design(design, steps=None, seed=0)
    return {"x": run.x[-1], "u": run.u[-1]}

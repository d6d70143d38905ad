"""`lmiobs export`."""

from collections.abc import Callable
from pathlib import Path

from ..errors import InputError
from ..files.access import write_files
from ..files.saving import contents, require_format, require_own
from ..runtime.estimator import Estimator
from .messages import say
from .options import Example, Force, Precision, Source, Targets
from .overwriting import require_free
from .paths import open_source


def export(
    source: Source,
    output: Targets = None,
    precision: Precision = "double",
    example: Example = False,
    force: Force = False,
) -> None:
    """Write an estimator in another format: for MATLAB, NumPy, a spreadsheet or a C compiler."""
    if not output:
        raise InputError("Say what to write, such as -o observer.mat or -o observer.c.")
    write_estimator(source, output, precision, example=example, force=force)


def write_estimator(
    source: Path,
    targets: list[Path],
    precision: str,
    *plots: Path | None,
    example: bool,
    force: bool,
    draw: Callable[[Estimator], dict[Path, bytes]] | None = None,
    adjust: Callable[[Estimator], Estimator] | None = None,
) -> Estimator:
    """Write the estimator of `source` to all `targets`, with the `plots` that `draw` makes: all of them, or none.

    If it is to be `adjust`ed, that comes first.
    """
    make, sources = open_source(source)
    require_format(targets, precision, example)
    require_free([*targets, *plots], sources)
    estimator = adjust(make()) if adjust else make()
    files = {path: data for target in targets for path, data in contents(estimator, target, precision, example).items()}
    require_free(files, sources)
    if not force:
        require_own(files, "--force")
    write_files(
        files | (draw(estimator) if draw else {}), folders=[target for target in targets if target not in files]
    )
    for target in targets:
        say(f"wrote {target}")
    return estimator
